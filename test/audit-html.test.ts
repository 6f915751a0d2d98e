import { expect, test } from 'vitest';
import { checkFirstFlights } from '../src/audit/exemptions.ts';
import { renderHtml } from '../src/audit/html/page.ts';

function reportOf(labels, { name = 'pad', ...more } = {}) {
  const score = (accuracy) => ({
    accuracy,
    interval: [accuracy - 0.1, accuracy + 0.02],
    chance: 1 / labels.length,
    trials: 40,
    labels,
    confusion: labels.map((_, truth) => labels.map((_, guess) => (guess === truth ? 7 : guess === 0 ? 3 : 0))),
  });
  const shape = (name, accuracy, overhead) => ({
    name,
    bySize: score(accuracy),
    withTiming: score(accuracy),
    cost: { overhead, loadMs: 90, addedDelayMs: overhead * 10 },
    sizes: { up: [], down: [{ size: 1400, count: 3 }] },
    volume: { binMs: 50, pages: labels.map((label) => ({ label, up: [0, 0], down: [overhead * 1000, 0] })) },
  });
  const shapes = [shape('none', 0.975, 0), shape(name, 0.25, 1.5)];
  const basics = { source: 'captures', date: '2026-01-02T03:04:05Z', visitsPerPage: 10, windowMs: 100, valid: true };
  return { ...basics, pages: labels, shapes, limits: ['Not everything.'], ...more };
}

test('the page gives the scores, every plot and the limits', () => {
  const page = renderHtml(reportOf(['news', 'mail']));
  for (const text of ['is valid', '<b>97.5%</b>', '15–27%', '150%', '15 ms', 'Not everything.']) {
    expect(page).toContain(text);
  }
  expect(page).toContain('mail taken for news: 3 of 10');
  expect(page.match(/<svg /g)).toHaveLength(2 + 2 * 4);
});

test.each([2, 40])('with %i pages it is whole and self-contained', (count) => {
  const page = renderHtml(reportOf(Array.from({ length: count }, (_, index) => `page ${index}`)));
  expect(page).not.toMatch(/NaN|Infinity|undefined|\[object|<script|<link|src=|url\(|@import|href="[^#]/);
});

test('labels stay text', () => {
  const label = `</title>"'><img src=x onerror=alert(1)>&amp;\u202e`;
  const tagsOf = (text) => renderHtml(reportOf([text, 'mail'], { name: text, limits: [text] })).match(/<[^>]*>/g);
  expect(tagsOf(label)).toEqual(tagsOf('plain'));
  expect(renderHtml(reportOf([label, 'mail']))).toContain('&#60;img src=x onerror=alert(1)&#62;&#38;amp;\\u202e');
});

test('failures are named', () => {
  const families = [{ name: 'R1', probes: 2, reactions: { relayed: 2 }, passed: false }];
  const probes = { methods: ['aes-256-gcm'], deadlineMs: 2000, families, passed: false };
  const firstFlights = checkFirstFlights([Buffer.alloc(50, 0x87)]);
  const page = renderHtml(reportOf(['news', 'mail'], { valid: false, probes, firstFlights }));
  for (const text of ['is invalid', 'gave itself away', '"bad">relayed\u00a0×2', '"bad">0 of 1'])
    expect(page).toContain(text);
});

test('the verdict quotes the weaker classifier, which decides it', () => {
  const report = reportOf(['news', 'mail'], { valid: false });
  report.shapes[0].bySize.accuracy = 0.8;
  expect(renderHtml(report)).toContain('named the page in 80% of visits');
});

test('shapes with the same score and cost each keep a marker that can be read', () => {
  const report = reportOf(['news', 'mail']);
  report.shapes.push(report.shapes[1], report.shapes[1], report.shapes[0]);
  const [plot] = renderHtml(report).match(/<svg .*?<\/svg>/s);
  const spots = [...plot.matchAll(/<circle [^>]*cx="([\d.]+)" cy="([\d.]+)"/g)].map(([, x, y]) => [+x, +y]);
  expect(spots).toHaveLength(5);
  for (const [index, [x, y]] of spots.entries()) {
    expect(x + 7).toBeLessThanOrEqual(340);
    for (const other of spots.slice(0, index)) expect(Math.hypot(x - other[0], y - other[1])).toBeGreaterThan(14);
  }
});

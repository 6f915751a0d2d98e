import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { captureOf } from './helpers/captures.ts';
import { winnow } from './helpers/cli.ts';
import { tempFolder } from './helpers/net.ts';

const dataPath = process.env.WINNOW_DATA_PATH;

test('a very short audit browses through its own tunnels', { timeout: 120_000 }, async () => {
  const page = join(tempFolder(), 'audit.html');
  const flags = ['--visits', '2', '--window', '300ms', '--shape', 'constant:16mbit', '--json', '--html', page];
  const { status, stdout, stderr } = await winnow(['audit', ...flags]);
  expect(stderr).toContain('browsing: 100%');
  const report = JSON.parse(stdout);
  const [control, constant] = report.shapes;
  // So few visits on a busy machine may or may not make a sound control.
  expect(report.valid).toBe(Math.min(control.bySize.accuracy, control.withTiming.accuracy) > 0.9);
  expect(status).toBe(report.valid ? 0 : 1);
  expect(report).toMatchObject({ setup: { dataPath, carrier: 'tcp' }, probes: { families: expect.any(Array) } });
  expect(report.pages).toContain('idle');
  expect(control).toMatchObject({ name: 'none', bySize: { trials: 16, chance: 0.125 }, innerTls: { trials: 8 } });
  expect(control.sizes.down.length).toBeGreaterThan(5);
  expect(constant.pacing).toBe(dataPath === 'native' ? 'thread' : 'event loop');
  expect(constant.sizes.up.toSorted((one, other) => other.count - one.count)[0].size).toBe(1400);
  expect(constant.cost.overhead).toBeGreaterThan(control.cost.overhead);
  expect(report.firstFlights.exempt).toBe(report.firstFlights.flights);
  expect(report.firstFlights.flights).toBeGreaterThan(14);
  expect(readFileSync(page, 'utf8')).toContain('constant:16mbit');
});

/** Five visits to each of three pages. `sizeOf` gives each shape's reply to a page. */
function captures(sizeOf) {
  const folder = tempFolder();
  for (const [shape, size] of Object.entries(sizeOf)) {
    for (const [index, page] of ['mail', 'news', 'video'].entries()) {
      mkdirSync(join(folder, shape, page), { recursive: true });
      for (let visit = 0; visit < 5; visit++) {
        const packets = [
          { time: 0, size: 300, direction: 'up' },
          { time: 20, size: size(index), direction: 'down' },
          // It names the page, but lies outside the window.
          { time: 6000, size: 100 + index, direction: 'down' },
        ];
        writeFileSync(join(folder, shape, page, `${visit}.pcap`), captureOf(packets));
      }
    }
  }
  return folder;
}

describe.runIf(dataPath === 'portable')('on either path', () => {
  const [telling, hidden] = [(page) => 400 * (page + 1), () => 1200];

  test('labelled captures are scored for each shape', async () => {
    const { status, stdout } = await winnow(['audit', '--captures', captures({ none: telling, hidden })]);
    expect(stdout).toMatch(/^none +100\.0% \(80-100\)\* +100\.0%/m);
    expect(stdout).toMatch(/^hidden +33\.3% \(15-58\) +33\.3%/m);
    expect(stdout).toContain('What this cannot show');
    expect(status).toBe(0);
  });

  test('a weak control makes the audit invalid', async () => {
    const { status, stdout } = await winnow(['audit', '--captures', captures({ none: hidden })]);
    expect(stdout).toContain('INVALID');
    expect(status).toBe(1);
  });

  test('wrong usage is refused before any work', async () => {
    const uneven = captures({ none: telling, hidden });
    rmSync(join(uneven, 'hidden', 'news'), { recursive: true });
    const cases = [
      [['--captures', captures({ hidden })], 'needs a folder "none"'],
      [['--captures', uneven], 'the same pages'],
      [['--visits', '1'], '--visits: it has to be a whole number'],
      [['--shape', 'constant:4gbit'], 'ask for fewer visits'],
      [['--html', join(uneven, 'missing', 'audit.html')], 'no such folder'],
    ];
    for (const [flags, message] of cases) {
      expect(await winnow(['audit', ...flags])).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
    }
  });
});

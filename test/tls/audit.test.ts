import { expect, test } from 'vitest';
import { winnow } from '../helpers/cli.ts';

test('the audit browses through a WebSocket in TLS, where cells keep their size', { timeout: 120_000 }, async () => {
  const flags = ['--tls', '--websocket', '--visits', '2', '--window', '100ms', '--shape', 'constant:16mbit', '--json'];
  const { stdout, stderr } = await winnow(['audit', ...flags]);
  expect(stderr).toContain('browsing: 100%');
  const { setup, shapes, firstFlights } = JSON.parse(stdout);
  expect([setup.carrier, shapes[1].pacing]).toEqual(['wss', 'event loop']);
  expect(firstFlights.rules.find(({ rule }) => rule.includes('TLS')).flights).toBe(firstFlights.flights);
  for (const counts of Object.values(shapes[1].sizes)) {
    expect(counts.toSorted((one, other) => other.count - one.count)[0].size).toBe(1400);
  }
});

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { fitShape, fitSizes, randomizeShape, simulate } from '../src/audit/fit.ts';
import { formatProfile } from '../src/audit/fit-text.ts';
import { parseProfile } from '../src/config/profile.ts';
import { parseShape } from '../src/shaping/shape.ts';
import { captureOf } from './helpers/captures.ts';
import { expectEcho, winnow } from './helpers/cli.ts';
import { tempFolder } from './helpers/net.ts';
import { startSession } from './helpers/sessions.ts';

const [CELL, FRAME] = [38, 8];
const ofSizes = (sizes) => sizes.map((size) => ({ time: 0, size, direction: 'up' }));
const read = (text) => parseProfile(Buffer.from(text), 'profile.yaml');
const BURSTS = Array.from({ length: 600 }, (_, index) => ({
  time: Math.floor(index / 100) * 1000 + (index % 100),
  ...(index % 10 === 0 ? { direction: 'up', size: 300 } : { direction: 'down', size: 400 + index }),
}));

function saved(name, content) {
  const path = join(tempFolder(), name);
  writeFileSync(path, content);
  return path;
}

test('sizes are even percentiles of what the packets need', () => {
  const uniform = ofSizes(Array.from({ length: 900 }, (_, index) => 301 + index));
  expect(fitSizes(uniform, 3)).toEqual([600, 900, 1200].map((size) => size + CELL + FRAME));
  expect(fitSizes(ofSizes([1, 1448]), 2)).toEqual([200, 1400]);
  // An offloaded packet counts as the three that it was on the wire.
  expect(fitSizes(ofSizes([1, 3 * 1460]), 4)).toEqual([200, 1400, 1400, 1400]);
});

test('a capture of one direction is refused', () => {
  expect(() => fitShape(ofSizes([5]), 3)).toThrow('no payload going down');
});

function slotBySlot(packets, sizes, rate, durationMs) {
  const queue = packets.map(({ time, size }) => ({ time, left: size + FRAME }));
  const delays = [];
  let wireBytes = 0;
  for (let slot = 0; queue.length > 0 || wireBytes / (rate / 1000) < durationMs; slot++) {
    const now = wireBytes / (rate / 1000);
    for (let room = sizes[slot % sizes.length] - CELL; room > 0 && queue[0]?.time <= now; ) {
      const taken = Math.min(room, queue[0].left);
      room -= taken;
      queue[0].left -= taken;
      if (queue[0].left === 0) delays.push(now - queue.shift().time);
    }
    wireBytes += sizes[slot % sizes.length];
  }
  delays.sort((a, b) => a - b);
  const at = (percent) => delays[Math.ceil((delays.length * percent) / 100) - 1];
  return { wireBytes, delayMs: { median: at(50), p95: at(95), most: at(100) } };
}

test('the simulation agrees with one that serves every slot', () => {
  const packet = fc.record({ time: fc.nat(500), size: fc.integer({ min: 1, max: 5000 }) });
  const sizes = fc.array(fc.integer({ min: 200, max: 1400 }), { minLength: 1, maxLength: 5 });
  fc.assert(
    fc.property(
      fc.array(packet, { minLength: 1, maxLength: 40 }),
      sizes,
      fc.integer({ min: 2, max: 500 }),
      (packets, sizes, kB) => {
        const input = [packets.toSorted((a, b) => a.time - b.time), sizes, kB * 1000, 500];
        expect(simulate(...input)).toMatchObject(slotBySlot(...input));
      },
    ),
    { seed: 5, numRuns: 300 },
  );
});

test('the fitted rate is about the lowest that keeps delays within 100 ms', () => {
  const { shape, down } = fitShape(BURSTS, 3);
  const slower = fitShape(BURSTS, 3, parseShape(`constant:${shape.down.rates[0] * 0.74}B/s`));
  expect(down.delayMs.p95).toBeLessThanOrEqual(100);
  expect(slower.down.delayMs.p95).toBeGreaterThan(100);
  expect(slower.down.wireBytes).toBeLessThan(down.wireBytes);
});

test.each(['pad', 'adaptive', 'constant:17kbit/1.234567mbit'])('a randomised %s keeps its rates', async (name) => {
  const base = parseShape(name);
  const drawn = Array.from({ length: 30 }, () => randomizeShape(base));
  for (const shape of drawn) expect(await read(formatProfile(shape, []))).toEqual(shape);
  expect(drawn[0]).toMatchObject({ mode: base.mode, up: { rates: base.up.rates }, down: { rates: base.down.rates } });
  expect(new Set(drawn.map(({ down }) => down.sizes.join())).size).toBe(30);
});

describe('winnow shape', () => {
  test('fit prints a profile that a session accepts, and its predictions', async () => {
    const capture = saved('cut.pcap', captureOf(BURSTS).subarray(0, -1));
    const { stdout, stderr } = await winnow(['shape', 'fit', capture, '--length', '2', '--rate', '8mbit/16mbit']);
    expect(await read(stdout)).toMatchObject({
      up: { sizes: [346, 346], rates: [1e6] },
      down: { sizes: [745, 1044], rates: [2e6] },
    });
    // 1 MB a second for 5.1 s, to carry 18 kB.
    expect(stdout).toMatch(/# +up: 60 packets, overhead 282\d\d%, delay 0\.\d ms/);
    expect(stderr).toContain('its last record is cut');
    await expectEcho((await startSession({ shape: saved('mine.yaml', stdout) })).proxy);
  });

  test('fit refuses a pattern that is too long', async () => {
    const run = await winnow(['shape', 'fit', 'any.pcap', '--length', '65']);
    expect(run).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining('--length') });
  });

  test('random prints a profile', async () => {
    const { mode, down } = await read((await winnow(['shape', 'random', 'pad'])).stdout);
    expect(mode).toBe('pad');
    expect(down.sizes).not.toEqual(parseShape('pad').down.sizes);
  });
});

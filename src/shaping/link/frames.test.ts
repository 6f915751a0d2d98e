import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeRefusal, encodeShape, REFUSAL, readShape } from '../hello.ts';
import { parseShape } from '../shape.ts';
import { helloFor } from './client-link.ts';
import { encodeDatagram, encodeFlow, encodeFrame, FRAME, Joiner, readFlow, readFrames, writePiece } from './frames.ts';
import { Outbox } from './outbox.ts';

const TARGET = { host: '192.0.2.1', port: 53 };
const datagram = (length, flow = 1) => encodeDatagram(flow, TARGET, Buffer.alloc(length, flow));
const outboxOf = (sizes) => new Outbox({ sizes, rates: [1e8] }, 0);

function drain(outbox, sizes) {
  const slots = [];
  while (!outbox.isEmpty) {
    const room = Buffer.alloc(sizes[slots.length % sizes.length]);
    outbox.fill(room);
    slots.push(readFrames(room));
  }
  return slots;
}

function join(slots) {
  const joiner = new Joiner();
  return slots.flat().flatMap((frame) => joiner.take(frame) ?? []);
}

const encoded = (frames) => frames.map(({ type, body }) => encodeFrame(type, body).toString('hex'));

test('the test vectors of the specification are what is sent', () => {
  const page = readFileSync(new URL('../../../docs/datagram-link.md', import.meta.url), 'utf8');
  const vectors = [...page.split('### Test vectors')[1].matchAll(/`([0-9a-f ]+)` +\|$/gm)];
  const token = Buffer.from(Array.from({ length: 16 }, (_, index) => index));
  const hi = encodeDatagram(2, TARGET, Buffer.from('hi'));
  const piece = (offset, length, out = Buffer.alloc(64)) => out.subarray(0, writePiece(7, hi, offset, length, out));
  const frames = [
    helloFor(parseShape('constant:1mbit/8mbit')),
    encodeFrame(FRAME.challenge, token),
    encodeFrame(FRAME.echo, token),
    encodeFrame(FRAME.welcome, Buffer.of(1), token),
    encodeFrame(FRAME.refuse, encodeRefusal({ reason: REFUSAL.rate, most: 125_000 })),
    hi,
    piece(0, 10),
    piece(10, 6),
    encodeFrame(FRAME.site),
    encodeFrame(FRAME.site, Buffer.of(1)),
    encodeFrame(FRAME.end, encodeFlow(2)),
  ];
  expect(vectors.map(([, hex]) => hex.replaceAll(' ', ''))).toEqual(frames.map((frame) => frame.toString('hex')));
});

test('every frame arrives in order, but for those with a part in a lost slot', () => {
  const list = (min, max, maxLength) => fc.array(fc.integer({ min, max }), { minLength: 1, maxLength });
  fc.assert(
    fc.property(list(118, 1500, 5), list(0, 4000, 20), fc.nat(), (sizes, lengths, pick) => {
      const [outbox, frames] = [outboxOf(sizes), lengths.map((length, flow) => datagram(length, flow))];
      for (const frame of frames) outbox.push(frame);
      const slots = drain(outbox, sizes);
      const all = frames.map((frame) => frame.toString('hex'));
      expect(encoded(join(slots))).toEqual(all);
      expect(encoded(join(slots.toReversed())).sort()).toEqual(all.toSorted());
      const [lost] = slots.splice(pick % slots.length, 1);
      const arrived = encoded(join(slots));
      expect(arrived).toEqual(all.filter((frame) => arrived.includes(frame)));
      expect(arrived).toHaveLength(all.length - lost.length);
    }),
    { seed: 5, numRuns: 60 },
  );
});

test.each([
  ['a packet alone waits for a slot that fits', [900], [[], [FRAME.datagram]]],
  ['small ones share a slot', [50, 50, 50], [[FRAME.datagram, FRAME.datagram, FRAME.datagram]]],
  ['one that would hold up another is split', [900, 10], [[FRAME.piece], [FRAME.piece, FRAME.datagram]]],
  ['so is one that fits no slot', [1100], [[FRAME.piece], [FRAME.piece]]],
])('%s', (_, lengths, types) => {
  const outbox = outboxOf([300, 1000]);
  for (const length of lengths) outbox.push(datagram(length));
  expect(drain(outbox, [300, 1000]).map((slot) => slot.map(({ type }) => type))).toEqual(types);
});

test('the longest datagram crosses the smallest slots, and a longer one has no frame', () => {
  const outbox = outboxOf([118]);
  outbox.push(datagram(65_521));
  expect(join(drain(outbox, [118]))[0].body).toHaveLength(65_532);
  expect(datagram(65_522)).toBeUndefined();
});

test('the queue holds 200 ms', () => {
  const outbox = new Outbox({ sizes: [1400], rates: [1e6] }, 50);
  expect(Array.from({ length: 300 }, () => outbox.push(datagram(986))).indexOf(false)).toBe(200);
});

test.each(['06', '0600', '06000501', '0800080000000100000005', '08000a00000001000000010606'])(
  '%s is malformed',
  (hex) => {
    expect(() => join([readFrames(Buffer.from(hex, 'hex'))])).toThrow('malformed');
  },
);

test('a flow or a shape that is cut short is refused for that reason', () => {
  expect(readFlow(encodeFlow(7))).toBe(7);
  expect(() => readFlow(encodeFlow(7).subarray(1))).toThrow('a malformed frame');
  const shape = encodeShape(parseShape('adaptive'));
  for (let length = 0; length < shape.length; length++) {
    expect(() => readShape(shape.subarray(0, length))).toThrow('the shape is cut short');
  }
});

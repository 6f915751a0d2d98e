import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { FrameReader, writeFrame } from './frames.ts';

const frame = (framing, bytes) => writeFrame(framing, Buffer.from(bytes), Buffer.alloc(bytes.length + 4));

function read(framing, wire, sizes = [wire.length]) {
  const found = [];
  const reader = new FrameReader(framing, (bytes) => found.push(bytes.toString('hex')));
  for (let at = 0, turn = 0; at < wire.length; turn++) {
    const piece = Buffer.from(wire.subarray(at, at + sizes[turn % sizes.length]));
    reader.read(piece);
    at += piece.fill(0xdb).length;
  }
  return found;
}

describe.each([
  ['mieru', '000102'],
  ['mieru-v1', '000201'],
])('%s', (framing, head) => {
  test('has its byte order', () => {
    expect(frame(framing, Buffer.alloc(0x102, 7)).toString('hex')).toBe(`${head}${'07'.repeat(0x102)}ff`);
  });

  test('datagrams come out whole however the stream is cut', () => {
    const datagram = fc.oneof(fc.uint8Array({ maxLength: 600 }), fc.constant(new Uint8Array(0xffff).fill(0xff)));
    const cuts = fc.array(fc.oneof(fc.integer({ min: 1, max: 5 }), fc.integer({ min: 1, max: 900 })), { minLength: 1 });
    const property = fc.property(fc.array(datagram, { maxLength: 5 }), cuts, (datagrams, sizes) => {
      const wire = Buffer.concat(datagrams.map((bytes) => frame(framing, bytes)));
      expect(read(framing, wire, sizes)).toEqual(datagrams.map((bytes) => Buffer.from(bytes).toString('hex')));
    });
    fc.assert(property, { seed: 1, numRuns: 60 });
  });

  test.each(['01', '000000fe', '000000ff05'])('the wrong marker in %s is an error', (hex) => {
    for (const size of [1, 9]) expect(() => read(framing, Buffer.from(hex, 'hex'), [size])).toThrow('wrong marker');
  });
});

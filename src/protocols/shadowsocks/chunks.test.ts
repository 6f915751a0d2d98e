import fc from 'fast-check';
import { expect, test } from 'vitest';
import { seededBytes } from '../../../test/helpers/net.ts';
import { primitives } from '../../crypto/primitives.ts';
import { newState } from '../../crypto/state.ts';
import { ChunkOpener, maxPayload } from './chunks.ts';
import { METHODS } from './methods.ts';

function openInPieces(method, sealed, sizes) {
  const opener = new ChunkOpener(newState(method.cipher), method);
  const out = Buffer.alloc(300_000);
  let length = 0;
  for (let at = 0, turn = 0; at < sealed.length && !opener.forged; turn++) {
    const piece = Buffer.from(sealed.subarray(at, at + sizes[turn % sizes.length]));
    length += opener.open(piece, out.subarray(length));
    at += piece.fill(0).length;
  }
  return { opener, plain: out.subarray(0, length) };
}

function seal(method, plain, most = maxPayload(method)) {
  const out = Buffer.alloc(200_000);
  return out.subarray(0, primitives.sealChunks(newState(method.cipher), plain, out, 0, most));
}

const method = fc.constantFrom(...METHODS);
const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 1, max: 70_000 })), {
  minLength: 1,
});

test('chunks open alike however they are cut into reads', () => {
  fc.assert(
    fc.property(method, fc.nat(140_000), sizes, (method, length, sizes) => {
      const bytes = seededBytes(length, length);
      const { opener, plain } = openInPieces(method, seal(method, bytes), sizes);
      expect([plain.equals(bytes), opener.isBetweenChunks]).toEqual([true, true]);
    }),
    { numRuns: 60 },
  );
});

test('nothing from a changed chunk, or after it, is delivered', () => {
  fc.assert(
    fc.property(method, fc.nat(10 * 134 - 1), sizes, (method, at, sizes) => {
      const bytes = seededBytes('changed', 1000);
      const sealed = seal(method, bytes, 100);
      sealed[at] ^= 0x10;
      const { opener, plain } = openInPieces(method, sealed, sizes);
      expect(opener.forged).toBe(true);
      expect(plain).toEqual(bytes.subarray(0, 100 * Math.floor(at / 134)));
    }),
  );
});

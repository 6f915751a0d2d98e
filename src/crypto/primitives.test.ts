import { createHmac, hkdfSync } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { seededBytes } from '../../test/helpers/net.ts';
import { core } from '../net/core.ts';
import { parseSecret } from '../protocols/shadowsocks/secret.ts';
import { SaltMark, sessionState } from '../protocols/shadowsocks/subkeys.ts';
import { CANDIDATE, CIPHERS, STATE, SUBKEY_CONTEXT, SUBKEY_INFO } from './ciphers.ts';
import { portable } from './portable.ts';
import { primitives } from './primitives.ts';

const counting = (length) => Buffer.from(Array.from({ length }, (_, i) => i));

test('the check values of the 2017 edition', () => {
  const secret = parseSecret('aes-256-gcm', 'test');
  expect(secret.key.toString('hex')).toBe('098f6bcd4621d373cade4e832627b4f60a9172716ae6428409885b8b829ccb05');
  const state = sessionState(secret, counting(32));
  expect(state.toString('hex', 0, 32)).toBe('0205fa486aabee35ab86fc1fa015f3a9fc5c8ce7657db427d9ba55b49e718953');
  const out = Buffer.alloc(18);
  primitives.seal(state, Buffer.of(0, 7), out, 0);
  expect(out.toString('hex')).toBe('50bb55bd7b2b60b44414f5d3162efc47b66a');

  const salt = counting(32);
  new SaltMark(secret).put(salt);
  expect(salt.toString('hex', 28)).toBe('37cba4b5');
});

test.each(['пароль', 'long '.repeat(100)])(
  'the key of a salt mark is HKDF-SHA1 of the password, case %#',
  (password) => {
    const salt = counting(32);
    new SaltMark(parseSecret('aes-256-gcm', password)).put(salt);
    const key = Buffer.from(hkdfSync('sha1', password, '', 'outline-server-salt', 20));
    expect(salt.subarray(28)).toEqual(createHmac('sha1', key).update(counting(28)).digest().subarray(0, 4));
  },
);

describe.runIf(core)('the native core and the portable path give the same bytes', () => {
  const bytesOf = (length) => fc.tuple(fc.nat(), length).map(([seed, size]) => seededBytes(seed, size));
  const key = bytesOf(fc.constantFrom(16, 24, 32));
  const state = fc.tuple(fc.nat(), fc.nat(CIPHERS.length - 1), fc.nat(12)).map(([seed, cipher, carries]) => {
    const bytes = Buffer.concat([seededBytes(seed, STATE.cipher), Buffer.of(cipher, 0, 0, 0)]);
    return bytes.fill(0xff, STATE.nonce, STATE.nonce + carries);
  });
  /** `run` gets an implementation and a buffer for its output. */
  function expectSame(run) {
    const [ours, theirs] = [primitives, portable].map((path) => {
      const out = Buffer.alloc(200_000);
      return { result: run(path, out), out };
    });
    expect(ours.result).toEqual(theirs.result);
    expect(ours.out.equals(theirs.out)).toBe(true);
  }

  test('sealing and opening chunks, cut anywhere', () => {
    const plain = bytesOf(fc.oneof(fc.nat(100), fc.nat(70_000)));
    fc.assert(
      fc.property(state, plain, fc.constantFrom(100, 0x3fff, 0xffff), fc.nat(), (start, bytes, most, cut) =>
        expectSame((path, out) => {
          const [sealing, opening] = [Buffer.from(start), Buffer.from(start)];
          const length = path.sealChunks(sealing, bytes, out, 3, most);
          const sealed = out.subarray(3, 3 + length);
          const [opened, progress] = [Buffer.alloc(length), new Int32Array(2)];
          path.openChunks(opening, sealed.subarray(0, cut % (length + 1)), opened, 0, 0xffff, progress);
          const [consumed, produced] = progress;
          expect(
            path.openChunks(opening, sealed.subarray(consumed), opened.subarray(produced), 0, 0xffff, progress),
          ).toBe(1);
          expect(opened.subarray(0, produced + progress[1]).equals(bytes)).toBe(true);
          return [length, consumed, produced, sealing, opening];
        }),
      ),
      { numRuns: 60 },
    );
  });

  test('datagrams, with a salt or without, and with any bit changed', () => {
    const salted = fc.constantFrom(0, 1);
    fc.assert(
      fc.property(state, salted, bytesOf(fc.nat(200)), fc.nat(), (start, isSalted, bytes, bit) =>
        expectSame((path, out) => {
          const at = [16, 24][start[STATE.cipher]] ?? 32;
          const end = seededBytes(bit, at).copy(out) + bytes.copy(out, at);
          path.sealDatagram(Buffer.from(start), isSalted, out, at, end);
          const [sealed, opened] = [out.subarray(0, end + 16), Buffer.alloc(bytes.length)];
          const open = (wire) => path.openDatagram(Buffer.from(start), isSalted, wire, at, opened);
          expect([open(sealed), opened]).toEqual([bytes.length, bytes]);
          expect(open(sealed.subarray(0, bit % sealed.length))).toBe(-1);
          sealed[isSalted ? bit % sealed.length : at + (bit % (sealed.length - at))] ^= 1 << (bit % 8);
          expect(open(sealed)).toBe(-1);
        }),
      ),
    );
  });

  test('refusing a changed bit', () => {
    fc.assert(
      fc.property(state, bytesOf(fc.nat(200)), fc.nat(), (start, bytes, bit) =>
        expectSame((path, out) => {
          const sealed = out.subarray(0, path.seal(Buffer.from(start), bytes, out, 0));
          expect(path.open(Buffer.from(start), sealed, Buffer.alloc(200), 0)).toBe(bytes.length);
          sealed[(bit >> 3) % sealed.length] ^= 1 << (bit % 8);
          expect(path.open(Buffer.from(start), sealed, Buffer.alloc(200), 0)).toBe(-1);
        }),
      ),
    );
  });

  test('deriving keys, and single blocks', () => {
    fc.assert(
      fc.property(key, bytesOf(fc.nat(32)), bytesOf(fc.constant(16)), (secret, salt, block) =>
        expectSame((path, out) => {
          path.hkdfSha1(secret, salt, SUBKEY_INFO, out);
          path.blake3Derive(secret, salt, SUBKEY_CONTEXT, out.subarray(100));
          path.hmacSha1(secret, salt, out.subarray(200));
          path.hkdfSha256(Buffer.concat([secret, salt, salt]), salt, block, out.subarray(500));
          if (secret.length === 24) return;
          path.encryptBlock(secret, block, out.subarray(300));
          path.decryptBlock(secret, block, out.subarray(400));
        }),
      ),
    );
  });

  test('finding a key', () => {
    const secrets = ['aes-128-gcm', 'aes-192-gcm', 'aes-256-gcm', 'xchacha20-ietf-poly1305'].map((method) =>
      parseSecret(method, 'password'),
    );
    const table = Buffer.concat(
      secrets.map(({ key, method }) =>
        Buffer.concat(
          [key, Buffer.alloc(32 - key.length), Buffer.of(key.length, CIPHERS.indexOf(method.cipher), 0, 18)],
          CANDIDATE.bytes,
        ),
      ),
    );
    fc.assert(
      fc.property(fc.nat(3), fc.nat(60), fc.nat(60), (index, length, tried) => {
        const flight = seededBytes(length, 60);
        const { keyBytes } = secrets[index].method;
        portable.seal(sessionState(secrets[index], flight.subarray(0, keyBytes)), Buffer.of(0, 7), flight, keyBytes);
        const expected = length >= keyBytes + 18 && tried < keyBytes + 18 ? index : -1;
        for (const path of [primitives, portable]) {
          expect(path.findKey(table, Uint32Array.of(2, 0, 3, 1), flight.subarray(0, length), tried)).toBe(expected);
        }
      }),
    );
  });

  test('the core refuses an output that is too small', () => {
    expect(() =>
      primitives.sealChunks(Buffer.alloc(STATE.bytes), Buffer.alloc(100), Buffer.alloc(133), 0, 100),
    ).toThrow();
  });
});

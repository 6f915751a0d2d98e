import fc from 'fast-check';
import { expect, test } from 'vitest';
import { datagramSealer, EVERY_KEY, firstFlight, keyOf, withByteChanged } from '../../../test/helpers/shadowsocks.ts';
import { KeyRing } from './key-ring.ts';
import { parseSecret } from './secret.ts';

const TARGET = { host: '127.0.0.1', port: 80 };

test('after any adding and removing, a ring finds exactly the keys that it holds', () => {
  const keys = EVERY_KEY.map((key) => ({
    secret: parseSecret(key.method, key.password),
    flight: firstFlight(key, TARGET),
    datagram: datagramSealer(key)(TARGET, 'hello'),
  }));
  const out = Buffer.alloc(70_000);
  const holdsItsKeys = (toggled) => {
    const ring = new KeyRing([]);
    const held = new Map();
    for (const n of toggled) {
      if (held.has(n)) ring.remove(held.get(n));
      if (held.delete(n)) continue;
      held.set(n, ring.add(String(n), keys[n].secret));
      ring.markUsed(held.get(n), 'known');
    }
    for (const [n, { flight, datagram }] of keys.entries()) {
      for (const host of ['known', 'new']) {
        expect(ring.findForStream(host, flight, 0)?.key).toBe(held.get(n));
        expect(ring.findForDatagram(host, datagram, out)?.key).toBe(held.get(n));
      }
    }
  };
  fc.assert(fc.property(fc.array(fc.nat(keys.length - 1), { maxLength: 40, size: 'max' }), holdsItsKeys), {
    seed: 1,
    numRuns: 15,
  });
});

const addKey = (ring, key, id = key.password) => ring.add(id, parseSecret(key.method, key.password));

function runOut(slices) {
  for (;;) {
    const { done, value } = slices.next();
    if (done) return value;
  }
}

test('a sliced search finds a datagram of any length among mixed keys, and none with a changed byte', () => {
  const plain = EVERY_KEY.filter(({ password }) => !password.includes(':'));
  const keys = Array.from({ length: 40 }, (_, seed) => keyOf(plain[Math.floor(seed / 3) % plain.length].method, seed));
  const ring = new KeyRing([]);
  const held = keys.map((key) => addKey(ring, key));
  const isFound = (n, length, at) => {
    const datagram = datagramSealer(keys[n])(TARGET, Buffer.alloc(length));
    expect(runOut(ring.searchForDatagram('new', datagram))).toBe(held[n]);
    expect(runOut(ring.searchForDatagram('new', withByteChanged(datagram, at % datagram.length)))).toBeUndefined();
  };
  const lengths = fc.oneof(fc.nat(70), fc.nat(9000));
  fc.assert(fc.property(fc.nat(keys.length - 1), lengths, fc.nat(), isFound), { seed: 1, numRuns: 100 });
});

test('a search misses no key that moves, and takes none that leaves, between its slices', () => {
  const keys = Array.from({ length: 300 }, (_, seed) => keyOf('aes-256-gcm', seed));
  const ring = new KeyRing([]);
  const held = keys.map((key) => addKey(ring, key));
  const twin = addKey(ring, keys[297], 'twin');
  const searches = [299, 298, 297].map((n) => ring.searchForStream('new', firstFlight(keys[n], TARGET), 0));
  for (const search of searches) expect(search.next().done).toBe(false);
  ring.markUsed(held[299], 'elsewhere');
  ring.remove(held[298]);
  ring.remove(held[297]);
  expect(searches.map((search) => runOut(search)?.key)).toEqual([held[299], undefined, twin]);
});

test.each([0, 1])('of two keys with one identity, the other is still found when number %i leaves', (leaving) => {
  const key = EVERY_KEY.find(({ password }) => password.includes(':'));
  const ring = new KeyRing([]);
  const twins = [addKey(ring, key, 'ann'), addKey(ring, key, 'bob')];
  ring.remove(twins[leaving]);
  expect(ring.findForStream('new', firstFlight(key, TARGET), 0)?.key).toBe(twins[1 - leaving]);
  expect(ring.findForDatagram('new', datagramSealer(key)(TARGET, 'a'), Buffer.alloc(99))?.key).toBe(twins[1 - leaving]);
});

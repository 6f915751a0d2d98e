import fc from 'fast-check';
import { expect, test } from 'vitest';
import { datagramSealer, EVERY_KEY, firstFlight } from '../../../test/helpers/shadowsocks.ts';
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

import { BlockList } from 'node:net';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { UsageError } from '../base/errors.ts';
import { NetworkSet, parseNetwork } from './cidr.ts';
import { ipBytes } from './ip.ts';

const setOf = (...networks) => new NetworkSet(networks.map(parseNetwork));

// Few distinct values, so that networks nest, touch and repeat, and probes land on their edges.
const byte = fc.constantFrom(0, 1, 127, 128, 254, 255);
const group = fc.constantFrom('0', '1', '7fff', '8000', 'ffff');
const ipv4 = fc.tuple(byte, byte, byte, byte).map((bytes) => bytes.join('.'));
const ipv6 = fc.tuple(group, group, group, group).map(([a, b, c, d]) => `${a}:${b}:0:${c}::${d}`);

test.each([
  ['ipv4', ipv4, 32],
  ['ipv6', ipv6, 128],
])("agrees with Node's linear matcher on %s", (family, host, bits) => {
  const networks = fc.array(fc.tuple(host, fc.integer({ min: 0, max: bits })), { maxLength: 12 });
  const seen = new Set();
  fc.assert(
    fc.property(networks, fc.array(host, { minLength: 20 }), (list, probes) => {
      const model = new BlockList();
      for (const [base, prefix] of list) model.addSubnet(base, prefix, family);
      const set = setOf(...list.map((network) => network.join('/')));
      for (const probe of [...probes, ...list.map(([base]) => base)]) {
        expect(set.has(probe), probe).toBe(model.check(probe, family));
        seen.add(set.has(probe));
      }
    }),
    { numRuns: 150 },
  );
  expect(seen.size).toBe(2);
});

test('every spelling of an IPv6 address means the same', () => {
  fc.assert(
    fc.property(fc.ipV6(), fc.boolean(), (written, upperCase) => {
      const set = setOf(upperCase ? written.toUpperCase() : written);
      const bytes = ipBytes(written);
      const inFull = () => bytes.toString('hex').match(/.{4}/g).join(':');
      expect(set.has(inFull())).toBe(true);
      bytes[15] ^= 1;
      expect(set.has(inFull())).toBe(false);
    }),
    { numRuns: 500, examples: ['::', '1::', '::1', '1:2:3:4:5:6:7::', '::2:3:4:5:6:7:8'].map((host) => [host, false]) },
  );
});

test('a mapped address is IPv4, as a network and as a probe', () => {
  expect(setOf('10.0.0.0/8').has('::ffff:10.0.0.1')).toBe(true);
  expect(setOf('::ffff:10.0.0.0/104').has('10.255.0.1')).toBe(true);
  expect(setOf('::ffff:10.0.0.0/104').has('11.0.0.0')).toBe(false);
  expect(['10.0.0.1', '::ffff:10.0.0.1', '::2'].map((host) => setOf('::/0').has(host))).toEqual([false, false, true]);
});

test('a lone address is a network of one, and a name is in none', () => {
  expect(['10.0.0.1', '10.0.0.2'].map((host) => setOf(' 10.0.0.1\r').has(host))).toEqual([true, false]);
  expect(['example.com', '1.2.3', 'a:b', ''].some((host) => setOf('0.0.0.0/0', '::/0').has(host))).toBe(false);
});

test.each(['', '10.0.0.0/', '10.0.0.0/33', '::/129', '10.0.0/8', '010.0.0.0/8', '10.0.0.0/-1', '::/1/2', 'a.test/8'])(
  'refuses "%s" and quotes it',
  (text) => {
    expect(() => parseNetwork(text)).toThrow(UsageError);
    expect(() => parseNetwork(text)).toThrow(`"${text}" is not a network`);
  },
);

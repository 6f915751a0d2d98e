// The resolver's bounds, on an upstream without sockets.
import packet from 'dns-packet';
import { expect, onTestFinished, test } from 'vitest';
import { addressRecord } from '../../../test/helpers/dns.ts';
import { later } from '../../../test/helpers/fake-sockets.ts';
import { eventually } from '../../../test/helpers/net.ts';
import { NameServers } from './name-servers.ts';
import { DnsResolver } from './resolver.ts';

const HOSTS = ['203.0.113.1'];

/** Names are answered once `gate` resolves. */
function resolverBehind(gate) {
  const upstream = (query, cancellation) =>
    new Promise((resolve, reject) => {
      const answers = [addressRecord(packet.decode(query).questions[0].name, HOSTS[0])];
      gate.then(() => resolve(packet.encode({ type: 'response', answers })));
      cancellation.onCancel(reject);
    });
  const servers = new NameServers([upstream]);
  const resolver = new DnsResolver({ hosts: () => new Map(), servers: () => servers, preferred: () => 4 });
  onTestFinished(() => resolver.close());
  return resolver;
}

test("a flood of slow names costs the flooder their oldest queries, and nobody else's", async () => {
  const gate = later();
  const resolver = resolverBehind(gate);
  const dropped = [];
  const flood = (from, to) => {
    for (let i = from; i < to; i++) resolver.lookup(`${i}.test`, 4, 'flooder').catch(() => dropped.push(i));
  };

  const others = [resolver.lookup('before.test', 4, 'other')];
  flood(0, 1023);
  others.push(resolver.lookup('0.test', 4, 'other'), resolver.lookup('during.test', 4, 'third'));
  flood(1023, 1123);
  await eventually(() => expect(dropped).toHaveLength(101));
  gate.resolve();
  expect(await Promise.all(others)).toEqual([HOSTS, HOSTS, HOSTS]);
  expect(dropped.sort((a, b) => a - b)).toEqual(Array.from({ length: 101 }, (_, i) => i + 1));
});

test('the cache holds 8,192 answers', async () => {
  const resolver = resolverBehind(Promise.resolve());
  for (let i = 0; i <= 8192; i++) await resolver.lookup(`${i}.test`, 4);
  expect(resolver.lookup('1.test', 4)).toEqual(HOSTS);
  await expect(resolver.lookup('0.test', 4)).resolves.toEqual(HOSTS);
});

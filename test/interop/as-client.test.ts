// Other implementations' servers, and winnow as their client.
import { describe, expect, test } from 'vitest';
import { startClient } from '../helpers/engine.ts';
import { IDENTITY_METHODS, identityKeyFor, keyFor, METHODS, servers } from '../peers/shadowsocks.ts';
import { expectDatagrams, expectHalfClose, expectStreams, running, tcpTap } from './helpers.ts';

const proxyFor = async (server, key) => (await startClient(server, key)).address('proxy');

async function expectEveryKey(peer, keys) {
  const server = await running(servers[peer](keys));
  for (const key of keys) {
    const proxy = await proxyFor(server, key);
    await expectStreams(proxy);
    await expectDatagrams(proxy);
  }
}

describe.each(Object.keys(servers))('the %s server', (peer) => {
  describe.each(METHODS[peer])('%s', (method) => {
    const key = keyFor(method);
    const startProxy = async () => proxyFor(await running(servers[peer]([key])), key);

    test('TCP', async () => {
      const proxy = await startProxy();
      await expectStreams(proxy);
      if (peer !== 'libev') await expectHalfClose(proxy);
    });

    test('UDP', async () => expectDatagrams(await startProxy()));
  });

  test.each([
    ['an HTTP request', 'POST '],
    ['a TLS record', '\u0016\u0003\u0001\u0000\u00a8\u0001\u0001'],
  ])('takes a prefix that looks like %s', async (_, prefix) => {
    const key = keyFor('chacha20-ietf-poly1305');
    const tap = await tcpTap(await running(servers[peer]([key])));
    await expectStreams(await proxyFor(tap, { ...key, prefix }), [1000]);
    expect(tap.segments.up[0].toString('latin1', 0, prefix.length)).toBe(prefix);
  });
});

test.each(IDENTITY_METHODS)('the rust server with identity headers, %s', (method) =>
  expectEveryKey('rust', [identityKeyFor(method, 'ann'), identityKeyFor(method, 'bob')]),
);

test('the outline server with several keys on one port', () => {
  const keys = METHODS.outline.map((method) => keyFor(method, method));
  return expectEveryKey('outline', keys);
});

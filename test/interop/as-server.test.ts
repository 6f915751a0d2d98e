// Other implementations' clients, and winnow as their server.
import { describe, expect, test } from 'vitest';
import { startServer } from '../helpers/engine.ts';
import { tcpClient, tcpEcho, udpEcho, udpPeer } from '../helpers/net.ts';
import { TARGET } from '../peers/process.ts';
import { clients, IDENTITY_METHODS, identityKeyFor, keyFor, METHODS } from '../peers/shadowsocks.ts';
import { expectDatagrams, expectEcho, expectHalfClose, expectStreams, resolver, running } from './helpers.ts';

const serverFor = async (keys) => (await startServer(keys, {}, { resolver })).address('ss');

describe.each(Object.keys(clients))('the %s client', (peer) => {
  describe.each(METHODS[peer])('%s', (method) => {
    const key = keyFor(method);
    const startProxy = async () => running(clients[peer](await serverFor([key]), key));

    test('TCP', async () => {
      const proxy = await startProxy();
      await expectStreams(proxy);
      if (peer !== 'libev') await expectHalfClose(proxy);
    });

    test('UDP', async () => expectDatagrams(await startProxy()));
  });

  test('as a fixed tunnel', async () => {
    const key = keyFor('aes-256-gcm');
    const server = await serverFor([key]);
    await expectEcho(await tcpClient(await running(clients[peer](server, key, await tcpEcho(TARGET.ipv4)))));

    const app = await udpPeer();
    app.send('ping', await running(clients[peer](server, key, await udpEcho(TARGET.ipv4))));
    expect(String((await app.next()).bytes)).toBe('ping');
  });
});

test.each(IDENTITY_METHODS)('rust clients with identity headers, %s', async (method) => {
  const keys = ['ann', 'bob'].map((name) => identityKeyFor(method, name));
  const server = await serverFor(keys);
  for (const key of keys) {
    const proxy = await running(clients.rust(server, key));
    await expectStreams(proxy);
    await expectDatagrams(proxy);
  }
});

test('every client and method at once on one port', async () => {
  const users = [
    ...Object.keys(clients).flatMap((peer) => METHODS[peer].map((method) => ({ peer, key: keyFor(method, peer) }))),
    ...IDENTITY_METHODS.map((method) => ({ peer: 'rust', key: identityKeyFor(method) })),
  ];
  const server = await serverFor(users.map(({ key }) => key));
  const proxies = [];
  for (const { peer, key } of users) proxies.push(await running(clients[peer](server, key)));
  await Promise.all(proxies.map((proxy) => expectStreams(proxy, [200_000])));
  for (const proxy of proxies) await expectDatagrams(proxy);
});

import { expect, test } from 'vitest';
import { formatAddress } from '../src/net/address.ts';
import { start } from './helpers/engine.ts';
import { closedPort, seededBytes, udpEcho } from './helpers/net.ts';
import { clientWith, serversUsed, witness } from './helpers/outbounds.ts';
import { PROXY, socks5Associate } from './helpers/socks.ts';

test('speed delays datagrams, and keeps them whole', async () => {
  const { proxy } = await clientWith({ out: { type: 'direct', speed: { up: '20kB/s' } } });
  const [app, echo, bytes] = [await socks5Associate(proxy), await udpEcho(), seededBytes('speed', 8000)];
  const began = performance.now();
  app.send(bytes, echo);
  expect((await app.next()).bytes).toEqual(bytes);
  expect(performance.now() - began).toBeGreaterThan(250);
});

test('rewrite replaces the target of a connection, and leaves no way for datagrams', async () => {
  const client = await clientWith({ out: { type: 'direct', rewrite: formatAddress(await witness()) } });
  expect(await serversUsed(client, await closedPort())).toEqual([1]);
  await expect(socks5Associate(client.proxy)).rejects.toThrow();
});

test('a bad rewrite is refused at its key', async () => {
  const config = { inbounds: { proxy: PROXY }, outbounds: { out: { type: 'direct', rewrite: ':0' } }, default: 'out' };
  await expect(start(config)).rejects.toMatchObject({ path: ['outbounds', 'out', 'rewrite'] });
});

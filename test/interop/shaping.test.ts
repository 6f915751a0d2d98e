import { expect, test } from 'vitest';
import { startClient } from '../helpers/engine.ts';
import { tcpEcho } from '../helpers/net.ts';
import { sum, wireTap } from '../helpers/sessions.ts';
import { CONNECT, socks5Ask } from '../helpers/socks.ts';
import { TARGET } from '../peers/process.ts';
import { keyFor, servers } from '../peers/shadowsocks.ts';
import { running } from './helpers.ts';

test.each(Object.keys(servers))('against %s, a shape fails at once and sends nothing unshaped', async (peer) => {
  const key = keyFor('aes-256-gcm');
  const [tap, echo] = [await wireTap(await running(servers[peer]([key]))), await tcpEcho(TARGET.ipv4)];
  const client = await startClient(tap, { ...key, shape: 'constant:1mbit' });
  await expect(client.warmedUp()).rejects.toThrow('need a winnow server');
  await (await socks5Ask(client.address('proxy'), CONNECT, echo)).peer.rest();
  expect([echo.connections, tap.links.filter(({ up }) => sum(up) % 1400 !== 0)]).toEqual([[], []]);
});

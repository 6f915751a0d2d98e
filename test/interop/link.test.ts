import { expect, test } from 'vitest';
import { startClient } from '../helpers/engine.ts';
import { udpRelay } from '../helpers/links.ts';
import { udpPeer } from '../helpers/net.ts';
import { socks5Associate } from '../helpers/socks.ts';
import { TARGET } from '../peers/process.ts';
import { keyFor, servers } from '../peers/shadowsocks.ts';
import { running } from './helpers.ts';

test('against shadowsocks-rust, a datagram link fails and sends nothing unshaped', async () => {
  const key = keyFor('2022-blake3-aes-256-gcm');
  const [relay, target] = [await udpRelay(await running(servers.rust([key]))), await udpPeer(TARGET.ipv4)];
  const client = await startClient(relay, { ...key, datagramShape: 'constant:1mbit' });
  (await socks5Associate(client.address('proxy'))).send(Buffer.from('secret'), target);
  await expect(client.warmedUp()).rejects.toThrow('not a winnow server');
  expect([target.inbox, relay.down, [...new Set(relay.up.map(({ length }) => length))]]).toEqual([[], [], [1400]]);
});

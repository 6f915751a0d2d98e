import { expect, test } from 'vitest';
import { eventually, tcpEcho, udpEcho } from '../helpers/net.ts';
import { clientWith, KEY, shadowsocksAt } from '../helpers/outbounds.ts';
import { socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { TARGET } from '../peers/process.ts';
import { servers } from '../peers/shadowsocks.ts';
import { expectEcho, running } from './helpers.ts';

test('failover loses no new connection once a server is killed', async () => {
  const [first, second] = [await running(servers.libev([KEY])), await running(servers.rust([KEY]))];
  const client = await clientWith({
    first: shadowsocksAt(first),
    second: shadowsocksAt(second),
    out: { type: 'failover', of: ['first', 'second'] },
  });
  const [echo, udp, flow] = [
    await tcpEcho(TARGET.ipv4),
    await udpEcho(TARGET.ipv4),
    await socks5Associate(client.proxy),
  ];
  async function exchange() {
    const app = await socks5Connect(client.proxy, echo);
    await expectEcho(app, [20_000]);
    return app;
  }
  async function ping(text) {
    flow.send(text, udp);
    expect(String((await flow.next()).bytes)).toBe(text);
  }
  const old = await exchange();
  await ping('before');
  expect(client.changes()).toEqual([]);

  process.kill(first.pid, 'SIGKILL');
  await first.stop();
  await eventually(() => expect(old.state).not.toBe('open'));
  await Promise.all(Array.from({ length: 50 }, exchange));
  for (let i = 0; i < 50; i++) await exchange();
  await ping('after');
  expect(client.changes()).toEqual(['first: a member has failed', 'second: the group now uses another member']);
});

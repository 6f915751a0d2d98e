// Brook's search through many keys shares the queue of Shadowsocks.
import { expect, test } from 'vitest';
import { start } from '../helpers/engine.ts';
import { seededBytes, tcpClient, tcpEcho, tcpServer, udpEcho, udpPeer } from '../helpers/net.ts';
import { authority, PROXY, socks5Connect } from '../helpers/socks.ts';

async function startBrook(count, more = {}) {
  const keys = Array.from({ length: count }, (_, index) => ({
    id: `user${index}`,
    password: `long password ${index}`,
  }));
  const brook = { type: 'brook', listen: '127.0.0.1:0', allowPrivate: true, keys, ...more };
  const server = await start({ inbounds: { brook } });
  const outbound = { type: 'brook', server: authority(server.address('brook')), password: keys.at(-1).password };
  return { server, outbound };
}

test.each([false, true])('the last of many keys is found (withoutBrookProtocol: %s)', async (withoutBrookProtocol) => {
  const tunnel = { type: 'tunnel', listen: '127.0.0.1:0', target: authority(await udpEcho()), network: 'udp' };
  // A server for each, since either would make the address known.
  const clients = [];
  for (const inbounds of [{ proxy: PROXY }, { tunnel }]) {
    const { outbound } = await startBrook(100, { withoutBrookProtocol });
    clients.push(await start({ inbounds, outbounds: { out: { ...outbound, withoutBrookProtocol } }, default: 'out' }));
  }
  const application = await socks5Connect(clients[0].address('proxy'), await tcpEcho());
  application.write('hello');
  expect(String(await application.read(5))).toBe('hello');
  const peer = await udpPeer();
  peer.send(Buffer.from('hello'), clients[1].address('tunnel'));
  expect(await peer.next(15_000)).toBeDefined();
});

test('the fallback gets every byte of a stranger whose search was queued', async () => {
  const site = await tcpServer((socket) => socket.pipe(socket));
  const { server } = await startBrook(100, { fallback: authority(site) });
  const [stranger, junk] = [await tcpClient(server.address('brook')), seededBytes('junk', 3000)];
  stranger.write(junk);
  expect(await stranger.read(junk.length)).toEqual(junk);
});

test('junk waits in the queue and is shed there, while a known client is served', async () => {
  const { server, outbound } = await startBrook(5000);
  const client = await start({ inbounds: { proxy: PROXY }, outbounds: { out: outbound }, default: 'out' });
  const echo = await tcpEcho();
  async function expectServed() {
    const application = await socks5Connect(client.address('proxy'), echo);
    application.write('hello');
    expect(String(await application.read(5))).toBe('hello');
  }
  await expectServed();
  const stranger = await udpPeer('127.0.0.2');
  for (let sent = 0; sent < 20_000 && !server.counters.snapshot()['brook.shedDatagramSearch']; sent++) {
    stranger.send(seededBytes(sent, 100), server.address('brook'));
    if (sent % 20 === 0) await new Promise(setImmediate);
  }
  expect(server.counters.snapshot()['brook.shedDatagramSearch']).toBeGreaterThan(0);
  await expectServed();
});

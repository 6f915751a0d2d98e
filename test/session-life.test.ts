// How sessions end, die and are replaced.
import { expect, onTestFinished, test, vi } from 'vitest';
import { formatAddress } from '../src/net/address.ts';
import { start, startServer } from './helpers/engine.ts';
import { seededBytes, sleep, tcpEcho, tcpServer, watch } from './helpers/net.ts';
import { startSession, sum, wireTap } from './helpers/sessions.ts';
import { keyOf } from './helpers/shadowsocks.ts';
import { socks5Connect } from './helpers/socks.ts';

const KEY = keyOf('aes-256-gcm');

async function expectEcho(proxy) {
  const app = await socks5Connect(proxy, await tcpEcho());
  app.socket.end('hello');
  expect([String(await app.rest()), app.state]).toEqual(['hello', 'end']);
}

/** A failover from a shaped member behind a tap to a sound one. */
async function startGroup(inbound) {
  const tap = await wireTap((await startServer([KEY], inbound)).address('ss'));
  const to = (address) => ({ type: 'shadowsocks', server: formatAddress(address), ...KEY, shape: 'constant:1mbit' });
  const client = await start({
    inbounds: { proxy: { type: 'proxy', listen: '127.0.0.1:0' } },
    outbounds: {
      first: to(tap),
      second: to((await startServer([KEY])).address('ss')),
      group: { type: 'failover', of: ['first', 'second'], check: { timeout: '300ms' } },
    },
    default: 'group',
  });
  return { tap, client, proxy: client.address('proxy') };
}

/** Sessions count time in ticks of an interval, which the returned function runs through. */
function fakeTicks() {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  return (ms) => vi.advanceTimersByTime(ms);
}

test('a client that stops still delivers what its pacer holds', async () => {
  const peers = [];
  const target = await tcpServer((socket) => peers.push(watch(socket)) && socket.end());
  const { proxy, client } = await startSession({ shape: 'constant:100kbit/1mbit' });
  const app = await socks5Connect(proxy, target);
  await app.rest();
  const bytes = seededBytes('last words', 5000);
  app.socket.end(bytes);
  await client.stop(10_000);
  expect([(await peers[0].rest()).equals(bytes), peers[0].state]).toEqual([true, 'end']);
});

test('a group loses no connection to a member whose session is never welcomed', async () => {
  const { proxy } = await startGroup({ keys: [{ id: 'other', ...KEY, password: 'another' }] });
  await expectEcho(proxy);
});

test('nor to one whose session has fallen silent', async () => {
  const { proxy, client, tap } = await startGroup({});
  await client.warmedUp();
  tap.links[0].socket.cork();
  await sleep(3000);
  await expectEcho(proxy);
});

test('a stream that only trickles down outlives the time after which a server drops a silent client', async () => {
  const pass = fakeTicks();
  const peers = [];
  const target = await tcpServer((socket) => peers.push(socket) && socket.write('.'));
  const { proxy } = await startSession({ mux: true });
  const app = await socks5Connect(proxy, target);
  await app.read(1);
  for (let seconds = 0; seconds < 400; seconds += 10) {
    pass(10_000);
    peers[0].write('.');
    await app.read(1);
  }
  expect(app.state).toBe('open');
});

test('new streams avoid a session that carries a transfer', async () => {
  const pass = fakeTicks();
  const { proxy, tap } = await startSession({ mux: true });
  const transfer = await socks5Connect(proxy, await tcpEcho());
  for (let tick = 0; tick < 4; tick++) {
    transfer.write(Buffer.alloc(50_000));
    await transfer.read(50_000);
    pass(250);
  }
  await expectEcho(proxy);
  while (!tap.links[1]?.down.length) await sleep(10);
  const before = sum(tap.links[0].down);
  await expectEcho(proxy);
  expect(sum(tap.links[0].down)).toBe(before);
});

import { describe, expect, onTestFinished, test } from 'vitest';
import { Counters } from '../src/base/counters.ts';
import { sockets } from '../src/net/sockets/index.ts';
import { createInbound } from '../src/protocols/proxy/inbound.ts';
import { start, startPair } from './helpers/engine.ts';
import { closedPort, eventually, memoryLog, tcpClient, tcpEcho } from './helpers/net.ts';
import {
  ASSOCIATE,
  BIND,
  CONNECT,
  PROXY,
  socks4Reply,
  socks4Request,
  socks5Ask,
  socks5Connect,
  socks5Greeting,
  socks5Login,
  socks5Reply,
  socks5Request,
  USER,
} from './helpers/socks.ts';

const startProxy = async (options?) =>
  (await start({ inbounds: { proxy: { ...PROXY, ...options } } })).address('proxy');

/** All that the proxy says to `parts`, after which it must end cleanly. */
async function lastWords(proxy, ...parts) {
  const peer = await tcpClient(proxy);
  peer.write(Buffer.concat(parts));
  const bytes = await peer.rest();
  expect(peer.state).toBe('end');
  return [...bytes];
}

const socks5Refusal = (code) => [5, 0, 5, code, 0, 1, 0, 0, 0, 0, 0, 0];
const socks4Refusal = (code) => [0, code, 0, 0, 0, 0, 0, 0];

describe('logging in', () => {
  test('each user gets in with their own password alone', async () => {
    const longest = { name: 'n'.repeat(255), password: 'p'.repeat(255) };
    const [proxy, target] = [await startProxy({ users: [USER, longest] }), await tcpEcho()];
    for (const user of [USER, longest]) await socks5Connect(proxy, target, { user });
    for (const wrong of [
      { ...USER, password: longest.password },
      { ...USER, password: '' },
      { ...USER, name: 'Ann' },
      { name: 'an', password: `n${USER.password}` },
    ]) {
      const said = await lastWords(proxy, socks5Greeting(wrong), socks5Login(wrong), socks5Request(CONNECT, target));
      expect(said).toEqual([5, 2, 1, 1]);
    }
    await eventually(() => expect(target.connections).toHaveLength(2));
  });

  test('a proxy with users takes no client that skips the login', async () => {
    const [proxy, target] = [await startProxy({ users: [USER] }), await tcpEcho()];
    expect(await lastWords(proxy, socks5Greeting(), socks5Request(CONNECT, target))).toEqual([5, 0xff]);
    expect(await lastWords(proxy, socks4Request(CONNECT, target, USER.name))).toEqual(socks4Refusal(93));
    const peer = await tcpClient(proxy);
    peer.write(Buffer.of(5, 2, 0, 2));
    expect([...(await peer.read(2))]).toEqual([5, 2]);
    peer.write(socks5Request(CONNECT, target));
    expect([...(await peer.rest())]).toEqual([1, 1]);
    expect(target.connections).toEqual([]);
  });

  test('an empty list of users lets nobody in', async () => {
    const proxy = await startProxy({ users: [] });
    expect(await lastWords(proxy, socks5Greeting())).toEqual([5, 0xff]);
    expect(await lastWords(proxy, socks5Greeting(USER), socks5Login(USER))).toEqual([5, 2, 1, 1]);
  });

  test('a proxy without users takes any login', async () => {
    const peer = await socks5Connect(await startProxy(), await tcpEcho(), { user: USER });
    peer.write('ping');
    expect(String(await peer.read(4))).toBe('ping');
  });

  test.each([
    ['GSSAPI alone', [5, 1, 1]],
    ['no method', [5, 0]],
  ])('an offer of %s is refused', async (_, greeting) => {
    expect(await lastWords(await startProxy(), Buffer.from(greeting))).toEqual([5, 0xff]);
  });
});

describe('reply codes', () => {
  test.each([
    ['a closed port', 5, async () => socks5Request(CONNECT, await closedPort())],
    ['an unknown name', 4, () => socks5Request(CONNECT, { host: 'unknown.test', port: 80 })],
    ['an unknown command', 7, async () => socks5Request(9, await tcpEcho())],
    ['an unknown address type', 8, () => Buffer.of(5, CONNECT, 0, 9)],
    ['an empty name', 1, () => socks5Request(CONNECT, { host: '', port: 80 })],
    ['a line end in the name', 1, () => socks5Request(CONNECT, { host: 'a\r\n.test', port: 80 })],
    ['another version', 1, () => Buffer.of(4, CONNECT)],
  ])('SOCKS5 answers %s with %i', async (_, code, request) => {
    expect(await lastWords(await startProxy(), socks5Greeting(), await request())).toEqual(socks5Refusal(code));
  });

  test('SOCKS5 answers a target that the policy refuses with 2', async () => {
    const [proxy, target] = [await startProxy({ allowPrivate: false }), await tcpEcho()];
    expect((await socks5Ask(proxy, CONNECT, target)).reply.code).toBe(2);
    expect(target.connections).toEqual([]);
  });

  test.each([
    ['a closed port', async () => socks4Request(CONNECT, await closedPort())],
    ['an unknown name', () => socks4Request(CONNECT, { host: 'unknown.test', port: 80 })],
    ['UDP ASSOCIATE', async () => socks4Request(ASSOCIATE, await tcpEcho())],
    ['an overlong user id', async () => socks4Request(CONNECT, await tcpEcho(), 'u'.repeat(600))],
  ])('SOCKS4 answers %s with 91', async (_, request) => {
    expect(await lastWords(await startProxy(), await request())).toEqual(socks4Refusal(91));
  });

  test('BIND is not supported through Shadowsocks', async () => {
    const proxy = (await startPair({ inbounds: { proxy: PROXY } })).client.address('proxy');
    const peer = { host: '127.0.0.1', port: 21 };
    expect(await lastWords(proxy, socks5Greeting(), socks5Request(BIND, peer))).toEqual(socks5Refusal(7));
    expect(await lastWords(proxy, socks4Request(BIND, peer))).toEqual(socks4Refusal(91));
  });

  test('UDP ASSOCIATE is not supported where no outbound carries datagrams', async () => {
    const context = { router: { carriesPackets: false }, log: memoryLog(), counters: new Counters() };
    const inbound = createInbound(PROXY, context);
    const listener = await sockets.listen({ host: '127.0.0.1', port: 0 }, {}, (stream) => {
      onTestFinished(() => stream.close());
      inbound.acceptStream(stream, { source: stream.remote, local: stream.local, admit() {}, dismiss() {} });
    });
    onTestFinished(() => listener.close());
    expect((await socks5Ask(listener.local, ASSOCIATE, { host: '0.0.0.0', port: 0 })).reply.code).toBe(7);
  });

  test('a refused client that stays is dropped at the deadline', async () => {
    const { peer } = await socks5Ask(await startProxy({ handshakeTimeout: '500ms' }), CONNECT, await closedPort());
    await eventually(() => {
      peer.write('x');
      expect(peer.socket.destroyed).toBe(true);
    });
  });
});

describe.each([
  {
    version: 'SOCKS5',
    granted: 0,
    notAllowed: 2,
    readReply: socks5Reply,
    ask: (proxy, from) => socks5Ask(proxy, BIND, from),
  },
  {
    version: 'SOCKS4',
    granted: 90,
    notAllowed: 91,
    readReply: socks4Reply,
    async ask(proxy, from) {
      const peer = await tcpClient(proxy);
      peer.write(socks4Request(BIND, from));
      return { peer, reply: await socks4Reply(peer) };
    },
  },
])('$version BIND', ({ granted, notAllowed, readReply, ask }) => {
  /** Whether the port is still listened on, found from a host that the BIND does not wait for. */
  const knock = (address) =>
    tcpClient(address, { localAddress: '127.0.0.9' }).then(
      (stranger) => stranger.rest().then(() => stranger.state),
      (error) => error.code,
    );

  test.each(['127.0.0.1', 'target.test'])('takes one connection from %s and relays it', async (host) => {
    const { peer, reply } = await ask(await startProxy(), { host, port: 21 });
    expect(reply).toMatchObject({ code: granted, host: '127.0.0.1' });
    expect(await knock(reply)).toBe('ECONNRESET');
    peer.write('early');
    const caller = await tcpClient(reply);
    expect(await readReply(peer)).toEqual({ code: granted, host: '127.0.0.1', port: caller.socket.localPort });
    expect(await knock(reply)).toBe('ECONNREFUSED');
    caller.socket.end('file');
    expect(String(await peer.rest())).toBe('file');
    peer.socket.end(', late');
    expect(String(await caller.rest())).toBe('early, late');
  });

  test.each(['end', 'resetAndDestroy'])('frees its port when the client leaves by %s', async (leave) => {
    const { peer, reply } = await ask(await startProxy(), { host: '127.0.0.1', port: 21 });
    peer.socket[leave]();
    await eventually(async () => expect(await knock(reply)).toBe('ECONNREFUSED'));
  });

  test('must name its peer', async () => {
    expect((await ask(await startProxy(), { host: '0.0.0.0', port: 0 })).reply.code).toBe(notAllowed);
  });
});

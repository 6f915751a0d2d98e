import { describe, expect, test } from 'vitest';
import { start, startClient, startServer } from './helpers/engine.ts';
import { fakeSockets } from './helpers/fake-sockets.ts';
import {
  closedPort,
  eventually,
  seededBytes,
  sleep,
  tcpClient,
  tcpEcho,
  tcpServer,
  udpEcho,
  udpPeer,
  watch,
} from './helpers/net.ts';
import { startSession, sum } from './helpers/sessions.ts';
import { keyOf } from './helpers/shadowsocks.ts';
import { CONNECT, socks5Ask, socks5Associate, socks5Connect } from './helpers/socks.ts';
import { certificate } from './helpers/tls.ts';

const KEY = keyOf('aes-256-gcm');

async function expectEcho(proxy, size = 10, seed = size) {
  const app = await socks5Connect(proxy, await tcpEcho());
  const bytes = seededBytes(seed, size);
  app.socket.end(bytes);
  expect([(await app.rest()).equals(bytes), app.state]).toEqual([true, 'end']);
}

describe.each([{ mux: true }, { shape: 'pad' }, { shape: 'constant:40mbit' }, { shape: 'adaptive' }])(
  '%j',
  (outbound) => {
    test('streams and datagrams share one connection', async () => {
      const { proxy, tap } = await startSession({ ...outbound, mux: { sessions: 1 } });
      await Promise.all([0, 1, 1358, 200_000, 700_000].map((size) => expectEcho(proxy, size)));
      const [app, { host, port, inbox }, stranger] = [await socks5Associate(proxy), await udpEcho(), await udpPeer()];
      for (const bytes of [0, 1472, 60_000].map((size) => seededBytes(size, size))) {
        app.send(bytes, { host, port });
        const reply = await app.next();
        expect([reply.bytes.equals(bytes), reply.port]).toEqual([true, port]);
      }
      stranger.send('full cone', inbox[0]);
      expect(await app.next()).toMatchObject({ port: stranger.port });
      expect(tap.links).toHaveLength(1);
    });

    test('the target may speak first, end first, or reset', async () => {
      const peers = [];
      const target = await tcpServer((socket) => peers.push(watch(socket)) && socket.write('hi'));
      const { proxy } = await startSession(outbound);
      const apps = [];
      for (let i = 0; i < 3; i++) {
        apps.push(await socks5Connect(proxy, target));
        await apps[i].read(2);
      }
      peers[0].socket.end();
      await apps[0].rest();
      apps[0].socket.end('late');
      peers[1].socket.resetAndDestroy();
      apps[2].socket.resetAndDestroy();
      await Promise.all([apps[1].rest(), peers[2].rest()]);
      expect([String(await peers[0].rest()), apps[1].state, peers[2].state]).toEqual([
        'late',
        'ECONNRESET',
        'ECONNRESET',
      ]);
    });
  },
);

test('a stalled stream holds back its source, and no other stream', async () => {
  let sent = 0;
  const block = Buffer.alloc(1 << 20);
  const source = await tcpServer(function flood(socket) {
    while (sent++ < 2000) if (!socket.write(block)) return socket.once('drain', () => flood(socket));
  });
  const { proxy } = await startSession({ mux: { sessions: 1 } });
  (await socks5Connect(proxy, source)).socket.pause();
  for (let before = -1; sent === 0 || sent !== before; await sleep(500)) before = sent;
  expect(sent).toBeLessThan(60);
  await expectEcho(proxy, 3_000_000);
});

test('the policy and the rules judge every stream and datagram, and a failed dial is a reset', async () => {
  const sockets = fakeSockets();
  const { proxy, server } = await startSession({ mux: true }, { inbound: { allowPrivate: false }, sockets });
  for (const host of ['10.0.0.1', '169.254.169.254']) {
    const app = await socks5Connect(proxy, { host, port: 80 });
    expect([(await app.rest()).length, app.state]).toEqual([0, 'ECONNRESET']);
  }
  const association = await socks5Associate(proxy);
  for (const host of ['10.0.0.1', '198.51.100.1']) association.send('x', { host, port: 7 });
  await eventually(() => expect(sockets.sent()).toEqual(['x to 198.51.100.1']));
  expect([sockets.dials, server.counters.get('tcp.refused')]).toEqual([[], 2]);
});

test('the reason for a failed dial comes back, and the session goes on', async () => {
  const { proxy, tap } = await startSession({ mux: true });
  const browser = await tcpClient(proxy);
  browser.write(`GET http://127.0.0.1:${(await closedPort()).port}/ HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`);
  expect(String(await browser.rest())).toMatch(/^HTTP\/1.1 502/);
  await expectEcho(proxy);
  expect(tap.links).toHaveLength(1);
});

test('a busy pool grows up to its size', async () => {
  const [{ proxy, tap }, echo] = [await startSession({ mux: { sessions: 2 } }), await tcpEcho()];
  for (let i = 0; i < 100; i++) await socks5Connect(proxy, echo);
  await eventually(() => expect(echo.connections).toHaveLength(100));
  expect(tap.links).toHaveLength(2);
});

test('an old session finishes its streams while a new one takes over', async () => {
  const { proxy, tap } = await startSession({ shape: 'constant:1mbit', mux: { maxAge: '1s' } });
  const app = await socks5Connect(proxy, await tcpEcho());
  const carrying = tap.links.length;
  await eventually(() => expect(tap.links.length).toBeGreaterThan(carrying));
  app.socket.end('still here');
  expect([String(await app.rest()), app.state]).toEqual(['still here', 'end']);
  await eventually(() => expect(tap.links[0].socket.destroyed).toBe(true));
});

test('a paced session that is cut resets its streams, and comes back unasked', async () => {
  const { proxy, tap, client } = await startSession({ shape: 'constant:1mbit' });
  await client.warmedUp();
  const app = await socks5Connect(proxy, await tcpEcho());
  tap.links[0].socket.resetAndDestroy();
  await app.rest();
  expect(app.state).toBe('ECONNRESET');
  await eventually(() => expect(tap.links[1].down).not.toEqual([]));
  await expectEcho(proxy);
});

test('a session rides TLS, and says that its timing is weaker there', async () => {
  const { cert, key } = certificate();
  const { proxy, client, tap } = await startSession(
    { shape: 'constant:4mbit', carriers: [{ type: 'tls', ca: cert }] },
    { inbound: { carriers: [{ type: 'tls', cert, key }] } },
  );
  await expectEcho(proxy, 100_000);
  const { up, down } = tap.links[0];
  const seen = [up.length, down.length];
  await expectEcho(proxy, 50_000);
  expect([...up.slice(seen[0]), ...down.slice(seen[1])].filter((size) => size % 1400 !== 0)).toEqual([]);
  expect(client.log.lines).toContainEqual(
    expect.objectContaining({ level: 'warn', message: expect.stringContaining('timing') }),
  );
});

describe('shaping fails closed', () => {
  test.each([
    [{ inbound: { sessions: false } }, 'switched off'],
    [{ inbound: { maxShapeRate: '1mbit' } }, 'at most 1mbit'],
    [{ onKey: { maxShapeRate: '1.5mbit' } }, 'at most 1.5mbit'],
    [{ onKey: { limits: { speed: { down: '500kbit' } } } }, 'at most 0.5mbit'],
    [{ onKey: { limits: { data: 0 } } }, 'reached a limit'],
  ])('on a server with %j', async (options, words) => {
    const [{ client, proxy, tap }, echo] = [await startSession({ shape: 'constant:2mbit' }, options), await tcpEcho()];
    await expect(client.warmedUp()).rejects.toThrow(words);
    const { peer, reply } = await socks5Ask(proxy, CONNECT, echo);
    await peer.rest();
    expect(reply.code !== 0 || peer.state === 'ECONNRESET').toBe(true);
    expect(echo.connections).toEqual([]);
    expect(tap.links.flatMap(({ up, down }) => [sum(up) % 1400, sum(down) % 1400]).filter(Boolean)).toEqual([]);
  });

  test('on a server that closes unanswered', async () => {
    const client = await startClient(await tcpServer((socket) => socket.once('data', () => socket.end())), {
      ...KEY,
      shape: 'pad',
    });
    await expect(client.warmedUp()).rejects.toThrow('need a winnow server');
  });

  test.each([{ type: 'socks5' }, { type: 'shadowsocks', method: 'none' }])('for %j', async (proxy) => {
    const outbounds = { out: { ...proxy, server: '127.0.0.1:9', shape: 'pad' } };
    await expect(start({ outbounds, default: 'out' })).rejects.toMatchObject({ path: ['outbounds', 'out', 'shape'] });
  });
});

describe("chaff is the key's usage", () => {
  test('it is counted, with nothing counted twice', async () => {
    const { server, client, proxy, tap } = await startSession({ shape: 'constant:8mbit' });
    await expectEcho(proxy, 500_000);
    await client.stop();
    const { up, down } = tap.links[0];
    await eventually(() => {
      const used = server.usage.of('key', 'user0');
      expect(used.down / sum(down)).toBeCloseTo(1, 1);
      expect(used.up / sum(up)).toBeCloseTo(1, 1);
    });
  });

  test('a data limit ends an idle session', async () => {
    const { tap } = await startSession({ shape: 'constant:8mbit' }, { onKey: { limits: { data: '500kB' } } });
    await eventually(() => expect(tap.links[0].socket.destroyed).toBe(true));
    expect(sum(tap.links[0].down) + sum(tap.links[0].up)).toBeGreaterThan(400_000);
  });

  test('so does removing the key', async () => {
    const { server, client, tap } = await startSession({ shape: 'constant:1mbit' });
    await client.warmedUp();
    await server.reload({ inbounds: { ss: { type: 'shadowsocks', listen: '127.0.0.1:0', keys: [] } } });
    await eventually(() => expect(tap.links[0].socket.destroyed).toBe(true));
  });

  test("a key's sessions together get twice its rate at most", async () => {
    const server = await startServer([KEY], { maxShapeRate: '1mbit' });
    const join = async () => (await startClient(server.address('ss'), { ...KEY, shape: 'constant:1mbit' })).warmedUp();
    await join();
    await join();
    await expect(join()).rejects.toThrow('too many sessions');
  });
});

test('an outbound that no rule reaches opens no session', async () => {
  const [unused, used] = [await tcpServer(() => {}), await tcpServer(() => {})];
  const to = ({ port }) => ({ type: 'shadowsocks', server: `127.0.0.1:${port}`, ...KEY, shape: 'constant:1mbit' });
  await start({
    outbounds: { unused: to(unused), used: to(used), group: { type: 'failover', of: ['used'] } },
    default: 'group',
  });
  await eventually(() => expect(used.connections).toHaveLength(1));
  expect(unused.connections).toEqual([]);
});

import { describe, expect, test } from 'vitest';
import { BINARY, CLOSE, PING, writeFrame } from '../../src/carriers/websocket/frames.ts';
import { END, KEEP, NEW, writeMuxFrame } from '../../src/carriers/websocket/mux-frames.ts';
import { formatAddress } from '../../src/net/address.ts';
import { refusalOf, translated } from '../helpers/dialects.ts';
import { start, startClient, startServer } from '../helpers/engine.ts';
import {
  closedPort,
  eventually,
  seededBytes,
  tcpClient,
  tcpEcho,
  tcpServer,
  udpEcho,
  udpPeer,
  watch,
} from '../helpers/net.ts';
import { PROXY, socks5Associate, socks5Connect } from '../helpers/socks.ts';

const KEY = { method: 'aes-256-gcm', password: 'a password that is long' };
const ws = (more = {}) => ({ carriers: [{ type: 'websocket', path: '/tcp', ...more }] });
const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const frame = (opcode, payload) =>
  writeFrame(opcode, Buffer.from(payload), 'client', Buffer.alloc(payload.length + 14));

function muxFrame(id, status, body?) {
  const out = Buffer.alloc(100);
  return frame(BINARY, out.subarray(0, writeMuxFrame(id, status, body && Buffer.from(body), out)));
}

async function upgraded(address, path = '/tcp') {
  const client = await tcpClient(address);
  const fields =
    'Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==';
  client.write(`GET ${path} HTTP/1.1\r\nHost: a.test\r\nConnection: Upgrade\r\n${fields}\r\n\r\n`);
  expect(String(await client.read(129))).toMatch(/^HTTP\/1.1 101 .*\r\n\r\n$/s);
  return client;
}

/** A tunnel shows the frames with nothing around their bytes. */
async function tunnelTo(target, carrier = {}, more = {}) {
  const tunnel = { type: 'tunnel', listen: '127.0.0.1:0', target: formatAddress(target), ...ws(carrier), ...more };
  return (await start({ inbounds: { tunnel } })).address('tunnel');
}

async function expectEcho(proxy) {
  const app = await socks5Connect(proxy, await tcpEcho());
  app.write('ping');
  expect(String(await app.read(4))).toBe('ping');
}

async function expectDatagrams(proxy, sizes = [1, 1300]) {
  const [app, echo] = [await socks5Associate(proxy), await udpEcho()];
  for (const bytes of sizes.map((size) => seededBytes(size, size))) {
    app.send(bytes, echo);
    expect((await app.next(15_000)).bytes.equals(bytes)).toBe(true);
  }
}

describe('on the wire', () => {
  test('a ping is answered, and a Close leaves the answer to come', async () => {
    const target = await tcpServer((socket) => socket.resume().on('end', () => socket.end('late')));
    const client = await upgraded(await tunnelTo(target), '/tcp?ed=1');
    client.write(Buffer.concat([frame(PING, 'a'), frame(BINARY, 'question'), frame(CLOSE, hex('03e8'))]));
    expect(await client.rest()).toEqual(hex('8a01 61 8204 6c617465 8802 03e8'));
  });

  test.each([
    ['a FIN without a Close', (client) => client.socket.end()],
    ['another close code', (client) => client.write(frame(CLOSE, hex('03f3')))],
    ['a text message', (client) => client.write(frame(1, 'text'))],
  ])('%s is no clean end', async (_, act) => {
    const accepted = [];
    const client = await upgraded(await tunnelTo(await tcpServer((socket) => accepted.push(watch(socket)))));
    client.write(frame(BINARY, 'a'));
    await eventually(() => expect(accepted[0].unread).toBe(1));
    act(client);
    await eventually(() => expect(accepted[0].state).toBe('ECONNRESET'));
  });

  test('raw has no frames', async () => {
    const client = await upgraded(await tunnelTo(await tcpEcho(), { raw: true }));
    client.write('bare');
    expect(String(await client.read(4))).toBe('bare');
  });

  test('another path, and the right one without an upgrade, get the same 404', async () => {
    const address = await tunnelTo(await tcpEcho());
    const answers = [];
    for (const path of ['/tcp', '/other']) {
      const client = await tcpClient(address);
      client.write(`GET ${path} HTTP/1.1\r\nHost: a.test\r\n\r\n`);
      answers.push(String(await client.rest()));
    }
    expect(answers).toEqual([expect.stringMatching(/^HTTP\/1.1 404/), answers[0]]);
  });

  test('sessions share a connection, and a second End drops a download that nobody wants', async () => {
    const accepted = [];
    const target = await tcpServer((socket) => accepted.push(watch(socket)));
    const client = await upgraded(await tunnelTo(target, { mux: true }));
    for (const id of [1, 2]) {
      client.write(muxFrame(id, NEW, `s${id}`));
      await eventually(() => expect(accepted).toHaveLength(id));
    }
    client.write(Buffer.concat([muxFrame(2, KEEP, 'b'), muxFrame(1, END), muxFrame(9, KEEP, 'nobody')]));
    expect([String(await accepted[0].rest()), String(await accepted[1].read(3))]).toEqual(['s1', 's2b']);
    accepted[0].write('x');
    expect(await client.read(11)).toEqual(hex('8209 0004 0001 02 01 0001 78'));
    client.write(muxFrame(1, END));
    expect(await client.read(8)).toEqual(hex('8206 0004 0001 03 02'));
    accepted[1].write('y');
    expect(await client.read(11)).toEqual(hex('8209 0004 0002 02 01 0001 79'));
  });

  test('too many sessions, or too long a datagram, end the connection', async () => {
    const address = (await startServer([KEY], ws({ packetPath: '/udp' }))).address('ss');
    const [mux, packets] = [await upgraded(address), await upgraded(address, '/udp')];
    mux.write(Buffer.concat(Array.from({ length: 129 }, (_, id) => muxFrame(id, NEW))));
    packets.write(frame(BINARY, Buffer.alloc(0x10000)));
    await eventually(() => expect([mux.state, packets.state]).not.toContain('open'));
  });
});

test('without a key, neither a mux nor a packet connection outlasts the deadline; with one, it does', async () => {
  const both = ws({ packetPath: '/udp' });
  const server = await startServer([KEY], { ...both, handshakeTimeout: '3s' });
  const address = server.address('ss');
  const [app, silent] = [
    await socks5Associate((await startClient(address, { ...KEY, ...both })).address('proxy')),
    await udpPeer(),
  ];
  app.send('one way', silent);
  const from = await silent.next(15_000);

  const [mux, packets] = [await upgraded(address), await upgraded(address, '/udp')];
  mux.write(muxFrame(1, NEW, seededBytes('junk', 80)));
  packets.write(frame(BINARY, seededBytes('junk', 80)));
  await Promise.all([mux.rest(), packets.rest()]);
  silent.send('still there', from);
  expect(String((await app.next(15_000)).bytes)).toBe('still there');
});

test('datagrams keep their bounds, and without a packetPath there are none', async () => {
  const both = ws({ packetPath: '/udp' });
  const server = await startServer([KEY], both);
  await expectDatagrams(
    (await startClient(server.address('ss'), { ...KEY, ...both })).address('proxy'),
    [1, 126, 60_000],
  );
  await expect(
    socks5Associate((await startClient(server.address('ss'), { ...KEY, ...ws() })).address('proxy')),
  ).rejects.toThrow();
});

test('the request has the host and the headers asked for, and a refusal fails the dial', async () => {
  const accepted = [];
  const site = await tcpServer((socket) => {
    accepted.push(watch(socket));
    socket.once('data', () => socket.write('HTTP/1.1 403 Forbidden\r\n\r\n'));
  });
  const client = await startClient(site, { ...KEY, ...ws({ host: 'cdn.test', headers: { 'User-Agent': 'a b' } }) });
  await expect(expectEcho(client.address('proxy'))).rejects.toThrow();
  expect(String(await accepted[0].rest())).toMatch(
    /^GET \/tcp HTTP\/1.1\r\nHost: cdn.test\r\nUser-Agent: a b\r\n.*13\r\n\r\n$/s,
  );
});

test('a forwarding header counts only from a trusted proxy', async () => {
  const through = async (trustedProxies) => {
    const server = await startServer([KEY], { ...ws({ trustedProxies }), limits: { ban: ['198.51.100.7'] } });
    const claiming = ws({ headers: { 'X-Forwarded-For': '198.51.100.7' } });
    return expectEcho((await startClient(server.address('ss'), { ...KEY, ...claiming })).address('proxy'));
  };
  await through(['127.0.0.2']);
  await expect(through(['127.0.0.1'])).rejects.toThrow();
});

test('a config that names v2ray-plugin needs no program, and keeps UDP beside it', async () => {
  const plugin = (options, more = {}) => ({
    carriers: [{ type: 'plugin', program: 'v2ray-plugin', options, ...more }],
  });
  const address = (await startServer([KEY], plugin('server;path=/tcp'))).address('ss');
  await upgraded(address);
  const proxy = (await startClient(address, { ...KEY, ...plugin('path=/tcp', { directUdp: true }) })).address('proxy');
  await expectEcho(proxy);
  await expectDatagrams(proxy);
});

describe("Outline's files", () => {
  const key = { cipher: KEY.method, secret: KEY.password };
  const over = (endpoint) => ({ $type: 'shadowsocks', endpoint: { $type: 'websocket', ...endpoint }, ...key });
  const listener = (form, path) => ({ type: `websocket-${form}`, web_server: 'web', path });
  const serverFile = (listen, ...services) => ({
    web: { servers: [{ id: 'web', listen: [listen] }] },
    services: services.map((listeners) => ({ listeners, keys: [{ id: 'a', ...key }] })),
  });

  test("a client's file reaches a server's", async () => {
    const file = serverFile('127.0.0.1:9000', [listener('packet', '/udp'), listener('stream', '/tcp')]);
    const { config, warnings } = await translated(file);
    expect([Object.keys(config.inbounds), warnings]).toEqual([['port-9000'], []]);
    const ss = { ...config.inbounds['port-9000'], listen: '127.0.0.1:0', allowPrivate: true };
    const address = formatAddress((await start({ inbounds: { ss } })).address('ss'));
    const [tcp, udp] = [over({ url: `ws://${address}/tcp` }), over({ url: 'http://a.test/udp', endpoint: address })];
    const client = await translated({ transport: { $type: 'tcpudp', tcp, udp } });
    const proxy = (await start({ ...client.config, inbounds: { proxy: PROXY } })).address('proxy');
    await expectEcho(proxy);
    await expectDatagrams(proxy);
  });

  test('services share a web server', async () => {
    const { config } = await translated(serverFile(':9000', [listener('stream', '/a')], [listener('packet', '/b')]));
    expect(Object.values(config.inbounds).map(({ network }) => network)).toEqual(['tcp', 'udp']);
    // Inbounds share a port by their `listen`, which port 0 cannot say.
    const address = await closedPort();
    for (const inbound of Object.values(config.inbounds)) {
      Object.assign(inbound, { listen: formatAddress(address), allowPrivate: true });
    }
    await start(config);
    const proxy = (await startClient(address, { ...KEY, ...ws({ path: '/a', packetPath: '/b' }) })).address('proxy');
    await expectEcho(proxy);
    await expectDatagrams(proxy);
  });

  test('the dial address, the name in TLS and the host are apart', async () => {
    const { config } = await translated({ transport: over({ url: 'wss://a.test/p?q', endpoint: 'b.test:8443' }) });
    expect(config.outbounds['b.test:8443'].carriers).toEqual([
      { type: 'tls', serverName: 'a.test' },
      { type: 'websocket', path: '/p?q', host: 'a.test' },
    ]);
  });

  test.each([
    [{ transport: over({ url: 'ftp://a.test/hunter2' }) }, /url: this has to be a ws/],
    [serverFile(':9000', [listener('stream', 'hunter2')]), /a path starts with/],
    [serverFile(':9000', [listener('stream', '/hunter2')], [listener('packet', '/hunter2')]), /has this path/],
  ])('%j is refused', async (content, message) => expect(await refusalOf(content)).toMatch(message));
});

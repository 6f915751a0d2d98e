import { describe, expect, test } from 'vitest';
import { startClient, startPair, startServer } from './helpers/engine.ts';
import { fakeResolver, fakeSockets } from './helpers/fake-sockets.ts';
import { eventually, seededBytes, udpEcho, udpPeer } from './helpers/net.ts';
import { datagramSealer, EACH_EDITION, EVERY_KEY, keyOf } from './helpers/shadowsocks.ts';
import { socks5Associate } from './helpers/socks.ts';

const associate = async (key) => socks5Associate((await startPair(key)).client.address('proxy'));

test('every method, edition and identity shares one port, and payloads arrive whole', async () => {
  const [server, { host, port }] = [await startServer(EVERY_KEY), await udpEcho()];
  for (const key of EVERY_KEY) {
    const app = await socks5Associate((await startClient(server.address('ss'), key)).address('proxy'));
    for (const size of [0, 1472, 8000, 60_000]) {
      const bytes = seededBytes(size, size);
      app.send(bytes, { host, port });
      const reply = await app.next();
      expect([reply.bytes.equals(bytes), reply.host, reply.port], `${key.method}, ${size}`).toEqual([true, host, port]);
    }
  }
});

describe.each(EACH_EDITION)('$method', (key) => {
  test('full cone: one socket for each family, on which anybody may answer', async () => {
    const app = await associate(key);
    const [first, second, third] = [await udpEcho(), await udpEcho('127.0.0.2'), await udpEcho('::1')];
    for (const { host, port } of [first, second, third]) {
      app.send('ping', { host, port });
      expect(await app.next()).toEqual({ bytes: Buffer.from('ping'), host, port });
    }
    expect(second.inbox[0].port).toBe(first.inbox[0].port);
    const stranger = await udpPeer('127.0.0.3');
    stranger.send('hello', first.inbox[0]);
    expect(await app.next()).toEqual({ bytes: Buffer.from('hello'), host: '127.0.0.3', port: stranger.port });
  });

  test('what cannot fit is dropped and counted, in either direction', async () => {
    const { client, server } = await startPair(key);
    const [app, target] = [await socks5Associate(client.address('proxy')), await udpPeer()];
    app.send('first', target);
    const mapped = await target.next();
    app.send(Buffer.alloc(65_490), target);
    target.send(Buffer.alloc(65_490), mapped);
    app.send('next', target);
    target.send('next', mapped);
    expect([String((await target.next()).bytes), String((await app.next()).bytes)]).toEqual(['next', 'next']);
    expect([client.counters.get('udp.dropped'), server.counters.get('udp.droppedReply')]).toEqual([1, 1]);
  });

  test('a datagram that is replayed, or a reply that is sent back, does nothing', async () => {
    const [server, echo] = [await startServer([key]), await udpEcho()];
    const [client, prober, seal] = [await udpPeer(), await udpPeer(), datagramSealer(key)];
    const captured = seal(echo, 'once');
    client.send(captured, server.address('ss'));
    const reply = await client.next();
    for (const bytes of [captured, reply.bytes, seededBytes(1, 80), Buffer.alloc(0)])
      prober.send(bytes, server.address('ss'));
    client.send(seal(echo, 'again'), server.address('ss'));
    await client.next();
    expect(echo.inbox.map(({ bytes }) => String(bytes))).toEqual(['once', 'again']);
    expect(prober.inbox).toEqual([]);
  });

  test('the client takes a reply once, and never its own request', async () => {
    const [server, echo, middle] = [await startServer([key]), await udpEcho(), await udpPeer()];
    const client = await startClient(middle, key);
    const app = await socks5Associate(client.address('proxy'));
    app.send('once', echo);
    const request = await middle.next();
    middle.send(request.bytes, server.address('ss'));
    const reply = await middle.next();
    for (const { bytes } of [request, reply, reply]) middle.send(bytes, request);
    expect(String((await app.next()).bytes)).toBe('once');
    await eventually(() => expect(client.counters.get('shadowsocks.refusedReply')).toBe(2));
    expect(app.udp.inbox).toEqual([]);
  });
});

test('a 2022 session follows its client to another port, and takes datagrams out of order', async () => {
  const key = keyOf('2022-blake3-chacha20-poly1305');
  const [server, echo, seal] = [await startServer([key]), await udpEcho(), datagramSealer(key)];
  for (const sealed of [seal(echo, 'first'), seal(echo, 'second')].reverse()) {
    const client = await udpPeer();
    client.send(sealed, server.address('ss'));
    await client.next();
  }
  expect(echo.inbox[1].port).toBe(echo.inbox[0].port);
});

test('the target policy judges every datagram', async () => {
  const key = keyOf('aes-256-gcm');
  const [sockets, resolver] = [fakeSockets(), fakeResolver({ 'inside.test': { 4: ['192.168.0.1'] } })];
  const server = await startServer([key], { allowPrivate: false }, { sockets, resolver });
  const [client, seal] = [await udpPeer(), datagramSealer(key)];
  for (const host of ['198.51.100.1', '10.0.0.1', 'inside.test', '::1', '169.254.169.254', '198.51.100.2']) {
    client.send(seal({ host, port: 7 }, 'x'), server.address('ss'));
  }
  await eventually(() => expect(sockets.sent()).toEqual(['x to 198.51.100.1', 'x to 198.51.100.2']));
  expect(server.counters.get('udp.dropped')).toBe(4);
});

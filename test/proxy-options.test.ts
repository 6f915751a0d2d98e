// What a proxy inbound can be told to serve, and Shadowsocks without encryption.
import { describe, expect, test } from 'vitest';
import { winnow } from './helpers/cli.ts';
import { start, startServer } from './helpers/engine.ts';
import { startChain } from './helpers/hops.ts';
import { eventually, tcpClient, tcpEcho, tempFolder, udpEcho, udpPeer } from './helpers/net.ts';
import {
  ASSOCIATE,
  BIND,
  CONNECT,
  httpConnectRequest,
  httpHead,
  PROXY,
  socks4Reply,
  socks4Request,
  socks5Ask,
  socks5Associate,
  socks5Datagram,
  socks5Greeting,
  USER,
} from './helpers/socks.ts';
import { certificate } from './helpers/tls.ts';

async function startProxy(options) {
  const engine = await start({ inbounds: { proxy: { ...PROXY, ...options } } });
  return { ...engine.address('proxy'), counters: engine.counters };
}

async function sent(proxy, bytes) {
  const peer = await tcpClient(proxy);
  peer.write(bytes);
  return peer;
}

test.each([
  [['socks5'], [0, 91, 400]],
  [['socks4'], [0xff, 90, 400]],
  [['http'], [0xff, 91, 200]],
])('a port for %j refuses the others in their own words', async (protocols, expected) => {
  const [proxy, echo] = [await startProxy({ protocols }), await tcpEcho()];
  expect([
    (await (await sent(proxy, socks5Greeting())).read(2))[1],
    (await socks4Reply(await sent(proxy, socks4Request(CONNECT, echo)))).code,
    (await httpHead(await sent(proxy, httpConnectRequest(echo)))).status,
  ]).toEqual(expected);
});

test.each([
  [
    ['bind', 'associate'],
    [7, 0, 0],
    [91, 90],
  ],
  [
    ['connect', 'associate'],
    [0, 7, 0],
    [90, 91],
  ],
  [
    ['connect', 'bind'],
    [0, 0, 7],
    [90, 90],
  ],
  [[], [7, 7, 7], [91, 91]],
])('the SOCKS commands %j are served alone', async (commands, inSocks5, inSocks4) => {
  const [proxy, echo] = [await startProxy({ commands }), await tcpEcho()];
  const ask5 = async (command) => (await socks5Ask(proxy, command, echo)).reply.code;
  const ask4 = async (command) => (await socks4Reply(await sent(proxy, socks4Request(command, echo)))).code;
  expect(await Promise.all([CONNECT, BIND, ASSOCIATE].map(ask5))).toEqual(inSocks5);
  expect(await Promise.all([CONNECT, BIND].map(ask4))).toEqual(inSocks4);
});

describe('UDP without an association', () => {
  test('is relayed at the listening port, with a mapping for each sender', async () => {
    const [proxy, echo] = [await startProxy({ udpWithoutAssociation: true }), await udpEcho()];
    const [one, other] = [await udpPeer(), await udpPeer()];
    one.send(socks5Datagram('fragment', echo, 1), proxy);
    for (const app of [one, other, one]) {
      app.send(socks5Datagram('ping', echo), proxy);
      expect(await app.next()).toEqual({ bytes: socks5Datagram('ping', echo), host: proxy.host, port: proxy.port });
    }
    expect(echo.inbox.map(({ port }) => port === echo.inbox[0].port)).toEqual([true, false, true]);
    expect(proxy.counters.get('socks.malformedDatagram')).toBe(1);
  });

  test('is off by default', async () => {
    const [proxy, echo] = [await startProxy({}), await udpEcho()];
    const app = await socks5Associate(proxy);
    app.udp.send(socks5Datagram('bare', echo), proxy);
    app.send('associated', echo);
    await app.next();
    expect(echo.inbox.map(({ bytes }) => String(bytes))).toEqual(['associated']);
  });

  test('is refused with users, with a carrier and without SOCKS5', async () => {
    const { cert, key } = certificate();
    for (const [options, message] of [
      [{ users: [USER] }, 'carries no password'],
      [{ users: [] }, 'carries no password'],
      [{ carriers: [{ type: 'tls', cert, key }] }, 'in clear'],
      [{ protocols: ['http'] }, 'needs socks5'],
    ]) {
      await expect(startProxy({ udpWithoutAssociation: true, ...options })).rejects.toThrow(message);
    }
  });
});

describe.each([
  ['mieru', 'writeUInt16BE'],
  ['mieru-v1', 'writeUInt16LE'],
])('UDP in the stream, as %s frames it', (udpInStream, writeLength) => {
  function frame(datagram) {
    const bytes = Buffer.concat([Buffer.alloc(3), datagram, Buffer.of(0xff)]);
    bytes[writeLength](datagram.length, 1);
    return bytes;
  }

  async function associated() {
    const [proxy, echo] = [await startProxy({ udpInStream }), await udpEcho()];
    const { peer, reply } = await socks5Ask(proxy, ASSOCIATE, echo);
    expect(reply).toEqual({ code: 0, host: '0.0.0.0', port: 0 });
    return { proxy, echo, peer, ping: frame(socks5Datagram('ping', echo)) };
  }

  test('passes frames that are cut or joined, and drops a fragment', async () => {
    const { peer, echo, ping } = await associated();
    await peer.trickle(ping);
    peer.write(Buffer.concat([ping, frame(socks5Datagram('part', echo, 1)), ping]));
    expect(await peer.read(3 * ping.length)).toEqual(Buffer.concat([ping, ping, ping]));
    peer.socket.end();
    expect([(await peer.rest()).length, peer.state]).toEqual([0, 'end']);
  });

  test('a wrong marker resets the connection', async () => {
    const { peer, echo, ping } = await associated();
    peer.write(ping.fill(0, ping.length - 1));
    await peer.rest();
    expect([peer.state, echo.inbox]).toEqual(['ECONNRESET', []]);
  });

  test('a client that does not read loses whole datagrams, and the rest go on', async () => {
    const { peer, echo, ping } = await associated();
    peer.write(ping);
    await peer.read(ping.length);
    peer.socket.pause();
    const [large, count] = [Buffer.alloc(60_000, 1), 500];
    for (let index = 0; index < count; index++) {
      await new Promise((done) => echo.socket.send(large, echo.inbox[0].port, '127.0.0.1', () => setImmediate(done)));
    }
    peer.socket.resume();
    const { length } = frame(socks5Datagram(large, echo));
    await eventually(() => {
      peer.write(ping);
      expect(peer.unread % length).not.toBe(0);
      expect((peer.unread % length) % ping.length).toBe(0);
    });
    expect(peer.unread).toBeLessThan((count / 2) * length);
  });
});

describe('Shadowsocks none', () => {
  const NONE = { method: 'none' };
  const header = (target) => socks5Datagram('', target).subarray(3);
  const warnings = ({ log }) => log.lines.filter(({ level }) => level === 'warn').map(({ message }) => message);

  test.each(['none', 'PLAIN'])('%s is an address and then the data, with a warning', async (method) => {
    const server = await startServer([{ method }]);
    const peer = await tcpClient(server.address('ss'));
    await peer.trickle(Buffer.concat([header(await tcpEcho()), Buffer.from('ping')]));
    expect(String(await peer.read(4))).toBe('ping');

    const [app, echo] = [await udpPeer(), await udpEcho()];
    const datagram = Buffer.concat([header(echo), Buffer.from('ping')]);
    app.send(Buffer.of(1, 2), server.address('ss'));
    app.send(datagram, server.address('ss'));
    expect((await app.next()).bytes).toEqual(datagram);
    expect(warnings(server)).toEqual([expect.stringContaining('anyone who can reach this port')]);
  });

  test('private targets are refused as on any server', async () => {
    const [server, echo] = [await startServer([NONE], { allowPrivate: undefined }), await tcpEcho()];
    await (await sent(server.address('ss'), header(echo))).rest();
    expect(echo.connections).toEqual([]);
  });

  test('a client warns, and takes replies from its server alone', async () => {
    const [server, target] = [await udpPeer(), { host: '127.0.0.1', port: 7 }];
    const client = await startChain([`ss://none:@127.0.0.1:${server.port}`]);
    expect(warnings(client)).toEqual([expect.stringContaining('encrypts nothing')]);
    const app = await socks5Associate(client.proxy);
    app.send('ping', target);
    const { bytes, ...from } = await server.next();
    (await udpPeer()).send(Buffer.concat([header(target), Buffer.from('forged')]), from);
    server.send(bytes, from);
    expect(String((await app.next()).bytes)).toBe('ping');
  });

  test('shares no port, and is the only method that needs no password', async () => {
    for (const other of [NONE, { method: 'aes-128-gcm', password: 'pw' }]) {
      await expect(startServer([other, NONE])).rejects.toThrow('cannot share a port');
    }
    await expect(startServer([{ method: 'aes-128-gcm' }])).rejects.toThrow('the password is missing');
  });

  test('is refused by serve', async () => {
    const { status, stderr } = await winnow([
      'serve',
      '--data',
      tempFolder(),
      '--listen',
      PROXY.listen,
      '--method',
      'none',
    ]);
    expect([status, stderr]).toEqual([2, expect.stringContaining('encrypts nothing')]);
  });
});

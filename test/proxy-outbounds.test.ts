// The SOCKS5 and HTTP outbounds, against proxies that follow a script.
import { describe, expect, test } from 'vitest';
import { Counters } from '../src/base/counters.ts';
import { Cancellation } from '../src/net/cancellation.ts';
import { createDirect } from '../src/net/direct.ts';
import { gather } from '../src/net/gather.ts';
import { createOutbound } from '../src/protocols/index.ts';
import { connect, expectEcho, winnow } from './helpers/cli.ts';
import { LOGIN, startChain, startHop } from './helpers/hops.ts';
import { closedPort, eventually, memoryLog, tcpClient, tcpServer, udpPeer, watch } from './helpers/net.ts';
import {
  ASSOCIATE,
  authority,
  BIND,
  CONNECT,
  httpConnectRequest,
  readUntil,
  recordingResolver,
  socks5Ask,
  socks5Datagram,
  socks5Login,
  socks5Reply,
  socks5Request,
  USER,
} from './helpers/socks.ts';

const TARGET = { host: 'target.test', port: 443 };
const ZEROS = { host: '0.0.0.0', port: 0 };
/** A reply has the shape of a request. */
const reply = (code, address = ZEROS) => socks5Request(code, address);
const take = (stream, end) =>
  gather(stream, end, (bytes) => (bytes.length < end ? undefined : { value: String(bytes), end }));

/** An outbound, and `accepted()` for the proxy's end of its next connection. */
async function scripted(options, via = createDirect(recordingResolver())) {
  const peers = [];
  const server = await tcpServer((socket) => peers.push(watch(socket)));
  const context = { via, log: memoryLog(), counters: new Counters() };
  const dialer = await createOutbound({ server: authority(server), ...options }, context);
  const accepted = async () => {
    await eventually(() => expect(peers).not.toHaveLength(0));
    return peers.shift();
  };
  return { dialer, accepted, server, ...context };
}

async function expectRequest(peer, request) {
  expect([...(await peer.read(3))]).toEqual([5, 1, 0]);
  peer.write(Buffer.of(5, 0));
  expect(await peer.read(request.length)).toEqual(request);
}

/** The error of a dial whose proxy does `script`. */
async function failure(options, script) {
  const { dialer, accepted } = await scripted(options);
  const failed = dialer.connect(TARGET, {}).catch((error) => error);
  const peer = await accepted();
  await script(peer);
  const { code, isAboutTarget = false } = await failed;
  await peer.rest();
  return [code, isAboutTarget];
}

describe('SOCKS5', () => {
  const type = 'socks5';

  test('logs in, and reads answers that come byte by byte', async () => {
    const { dialer, accepted } = await scripted({ type, ...LOGIN });
    const dialled = dialer.connect(TARGET, {});
    const peer = await accepted();
    for (const [asked, answer] of [
      [Buffer.of(5, 2, 0, 2), [5, 2]],
      [socks5Login(USER), [1, 0]],
      [socks5Request(CONNECT, TARGET), [...reply(0, TARGET), ...Buffer.from('220')]],
    ]) {
      expect(await peer.read(asked.length)).toEqual(asked);
      await peer.trickle(answer);
    }
    expect(await take(await dialled, 3)).toBe('220');
  });

  test.each([
    [1, 'EHOSTUNREACH', true],
    [2, 'EBLOCKED', true],
    [3, 'ENETUNREACH', true],
    [4, 'EHOSTUNREACH', true],
    [5, 'ECONNREFUSED', true],
    [6, 'ETIMEDOUT', true],
    [7, 'EUNSUPPORTED', false],
    [8, 'ENETUNREACH', true],
    [0xf0, 'EHOSTUNREACH', true],
  ])('reply %i is %s', async (code, ...expected) => {
    const script = async (peer) => {
      await expectRequest(peer, socks5Request(CONNECT, TARGET));
      peer.write(Buffer.of(5, code));
    };
    expect(await failure({ type }, script)).toEqual(expected);
  });

  test.each([
    ['no acceptable method', {}, [5, 0xff], 'EAUTH'],
    ['a login that was not offered', {}, [5, 2], 'EAUTH'],
    ['a refused login', LOGIN, [5, 2, 1, 1], 'EAUTH'],
    ['HTTP', {}, 'HTTP/1.1 400', 'EPROTO'],
    ['half a reply', {}, [5, 0, 5, 0, 0, 1], 'ECONNRESET'],
  ])("%s is the proxy's failure", async (_, login, answer, code) => {
    expect(await failure({ type, ...login }, (peer) => peer.socket.end(Buffer.from(answer)))).toEqual([code, false]);
  });

  async function associated() {
    const outbound = await scripted({ type });
    const [relay, received, closes] = [await udpPeer(), [], []];
    const conn = outbound.dialer.openPackets({});
    conn.attach({
      onPacket: (bytes, from) => received.push([String(bytes), from]),
      onClose: (error) => closes.push(error?.code),
    });
    conn.send(Buffer.from('early'), TARGET);
    const control = await outbound.accepted();
    await expectRequest(control, socks5Request(ASSOCIATE, ZEROS));
    return { ...outbound, relay, received, closes, conn, control };
  }

  test.each(['0.0.0.0', '::', '127.0.0.1'])(
    'datagrams go to a relay named %s, and only it may answer',
    async (host) => {
      const { relay, control, received, closes, conn, counters } = await associated();
      control.write(reply(0, { host, port: relay.port }));
      const { bytes, ...client } = await relay.next();
      expect(bytes).toEqual(socks5Datagram('early', TARGET));
      (await udpPeer()).send(socks5Datagram('stranger', TARGET), client);
      relay.send(socks5Datagram('fragment', TARGET, 1), client);
      relay.send(socks5Datagram('answer', TARGET), client);
      await eventually(() => expect([received, counters.get('socks.refusedReply')]).toEqual([[['answer', TARGET]], 2]));
      conn.close();
      await control.rest();
      expect(closes).toEqual([]);
    },
  );

  test('an association ends with its control connection', async () => {
    const { relay, control, closes, conn } = await associated();
    control.write(reply(0, relay));
    await relay.next();
    control.socket.end();
    await eventually(() => expect(closes).toHaveLength(1));
    expect(conn.send(Buffer.from('late'), TARGET)).toBe(false);
  });

  test.each([
    [7, 'EUNSUPPORTED'],
    [0, 'EPROTO'],
  ])('reply %i with no port drops the datagrams, and the log says so', async (code, cause) => {
    const { control, closes, log } = await associated();
    control.write(reply(code));
    await eventually(() => expect(closes).toEqual([cause]));
    expect(log.lines).toMatchObject([{ level: 'warn', cause }]);
  });

  test('closing gives up an association that has not been granted', async () => {
    const { control, conn, log } = await associated();
    conn.close();
    await control.rest();
    expect([control.state, log.lines]).toEqual(['ECONNRESET', []]);
  });

  test('BIND passes through, over a hop that cannot accept connections itself', async () => {
    const { proxy } = await startChain([(await startHop('http')).outbound, (await startHop('socks5')).outbound]);
    const { peer, reply: listening } = await socks5Ask(proxy, BIND, { host: '127.0.0.1', port: 20 });
    const caller = await tcpClient(listening);
    caller.write('hello');
    expect(await socks5Reply(peer)).toEqual({ code: 0, host: '127.0.0.1', port: caller.socket.localPort });
    expect(String(await peer.read(5))).toBe('hello');
  });

  test("BIND reads zeros as the proxy's address, and can be cancelled", async () => {
    const [{ dialer, accepted }, cancellation] = [await scripted({ type }), new Cancellation()];
    const bound = dialer.bind(TARGET, { cancellation });
    const peer = await accepted();
    await expectRequest(peer, socks5Request(BIND, TARGET));
    peer.write(reply(0, { ...ZEROS, port: 7 }));
    expect((await bound).address).toEqual({ host: '127.0.0.1', port: 7 });
    cancellation.cancel();
    await expect((await bound).accepted).rejects.toMatchObject({ code: 'ECANCELED' });
    await peer.rest();
  });
});

describe('HTTP', () => {
  const type = 'http';

  test.each([TARGET, { host: '::1', port: 22 }])('asks for %j, and keeps what follows the answer', async (target) => {
    const { dialer, accepted } = await scripted({ type, ...LOGIN });
    const dialled = dialer.connect(target, {});
    const peer = await accepted();
    expect(await readUntil(peer, '\r\n\r\n')).toBe(String(httpConnectRequest(target, USER)));
    peer.write('HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200\r\nContent-Length: 2\r\n\r\nSSH');
    expect(await take(await dialled, 3)).toBe('SSH');
  });

  test.each([
    ['HTTP/1.1 403 No', 'EBLOCKED', true],
    ['HTTP/1.1 502 No', 'EHOSTUNREACH', true],
    ['HTTP/1.1 503 No', 'EHOSTUNREACH', true],
    ['HTTP/1.1 504 No', 'ETIMEDOUT', true],
    ['HTTP/1.1 407 No', 'EAUTH', false],
    ['HTTP/1.1 405 No', 'EPROTO', false],
    ['HTTP/1.1 302 Found', 'EPROTO', false],
    ['HTTP/1.1 2000', 'EPROTO', false],
    ['SSH-2.0-x', 'EPROTO', false],
  ])('%s is %s', async (line, ...expected) => {
    expect(await failure({ type }, (peer) => peer.write(`${line}\r\n\r\n`))).toEqual(expected);
  });

  test('endless heads are bounded', async () => {
    for (const answer of ['HTTP/1.1 100 Go\r\n\r\n'.repeat(20), `HTTP/1.1 200 OK\r\nX: ${'x'.repeat(70_000)}`]) {
      expect(await failure({ type }, (peer) => peer.write(answer))).toEqual(['EPROTO', false]);
    }
  });

  test.each(['a.test/.b.test', 'a.test@b.test', 'a.test:25#'])('the name %s is not passed on', async (host) => {
    const { dialer, server } = await scripted({ type });
    await expect(dialer.connect({ host, port: 80 }, {})).rejects.toMatchObject({ code: 'ENOTFOUND' });
    expect(server.connections).toEqual([]);
  });

  test('credentials that cannot be sent are refused at the start', async () => {
    await expect(scripted({ type, username: 'a:b' })).rejects.toThrow('must not hold ":"');
    await expect(scripted({ type, password: 'b' })).rejects.toThrow('needs a user name');
  });
});

test.each(['socks5', 'http'])('a cancelled %s handshake frees its connection', async (type) => {
  const [{ dialer, accepted }, cancellation] = [await scripted({ type }), new Cancellation()];
  const failed = dialer.connect(TARGET, { cancellation }).catch(({ code }) => code);
  const peer = await accepted();
  await peer.read(1);
  cancellation.cancel();
  await peer.rest();
  expect([await failed, peer.state]).toEqual(['ECANCELED', 'ECONNRESET']);
});

test.each([
  { type: 'socks5' },
  { type: 'http' },
  { type: 'shadowsocks', method: 'none' },
  { type: 'shadowsocks', method: 'aes-128-gcm', password: 'pw' },
])('a dead %j behind a working proxy is no error about the target', async (options) => {
  const { dialer: via } = await scripted((await startHop('socks5')).outbound);
  const dead = await closedPort();
  await expect(via.connect(dead, {})).rejects.toMatchObject({ code: 'ECONNREFUSED', isAboutTarget: true });
  const { dialer } = await scripted({ ...options, server: authority(dead) }, via);
  const error = await dialer.connect(TARGET, {}).catch((thrown) => thrown);
  expect([error.code, 'isAboutTarget' in error]).toEqual(['ECONNREFUSED', false]);
});

test.each(['socks5', 'http', 'https'])('winnow connect takes a %s link', async (scheme) => {
  const { address, tls } = await startHop(scheme);
  const link = `${scheme}://${USER.name}:${encodeURIComponent(USER.password)}@${authority(address)}`;
  await expectEcho((await connect(link, { env: { NODE_EXTRA_CA_CERTS: tls?.cert } })).address);
});

test('winnow connect refuses to be its own server', async () => {
  const { port } = await closedPort();
  const { status, stderr } = await winnow(['connect', `socks5://localhost:${port}`, '--listen', `127.0.0.1:${port}`]);
  expect([status, stderr]).toEqual([2, expect.stringContaining('give --listen another')]);
});

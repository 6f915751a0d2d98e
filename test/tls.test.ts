// The tls carrier against Node's own TLS. proxy-chains.test.ts has its ends, resets and back-pressure.
import { X509Certificate } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import tls from 'node:tls';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { start } from './helpers/engine.ts';
import { startChain, startHop } from './helpers/hops.ts';
import { eventually, listening, seededBytes, tcpClient, tcpEcho, tcpServer, udpPeer, watch } from './helpers/net.ts';
import {
  ASSOCIATE,
  authority,
  basicHeader,
  CONNECT,
  httpConnectRequest,
  httpHead,
  httpMessage,
  PROXY,
  socks5Ask,
  socks5Connect,
  socks5Greeting,
  socks5Reply,
  socks5Request,
  USER,
} from './helpers/socks.ts';
import { certificate, savedOnWindows } from './helpers/tls.ts';

/** Like `tcpClient`, with the TCP socket as `raw`. */
async function tlsClient(hop, options = {}) {
  const { socket: raw } = await tcpClient(hop.address);
  const socket = tls.connect({ socket: raw, host: '127.0.0.1', ca: hop.tls.pems.cert, ...options });
  onTestFinished(() => socket.destroy());
  const peer = watch(socket);
  await once(socket, 'secureConnect');
  return Object.assign(peer, { raw });
}

describe('an HTTPS proxy', () => {
  test.each(['TLSv1.2', 'TLSv1.3'])('relays a CONNECT in %s, with half-close', async (maxVersion) => {
    const peer = await tlsClient(await startHop('https'), { maxVersion });
    const bytes = seededBytes('tls', 3_000_000);
    peer.socket.end(Buffer.concat([httpConnectRequest(await tcpEcho(), USER), bytes]));
    expect((await httpHead(peer)).status).toBe(200);
    expect([(await peer.rest()).equals(bytes), peer.state]).toEqual([true, 'end']);
  });

  test('serves plain requests, and asks for a password', async () => {
    const site = await listening(createServer((request, response) => response.end(request.url)));
    const peer = await tlsClient(await startHop('https'));
    for (const [login, expected] of [
      ['', { status: 407 }],
      [basicHeader(USER), { status: 200, body: '/page' }],
    ]) {
      peer.write(`GET http://${authority(site)}/page HTTP/1.1\r\n${login}\r\n`);
      expect(await httpMessage(peer)).toMatchObject(expected);
    }
  });

  test('a damaged record resets the target', async () => {
    const accepted = [];
    const target = await tcpServer((socket) => accepted.push(watch(socket)));
    const hop = await startHop('https');
    const { socket: toProxy } = await tcpClient(hop.address);
    const tap = await tcpServer((socket) => socket.pipe(toProxy).pipe(socket));
    const peer = await tlsClient({ ...hop, address: tap });
    peer.write(httpConnectRequest(target, USER));
    await httpHead(peer);
    toProxy.write(Buffer.concat([Buffer.of(23, 3, 3, 0, 32), Buffer.alloc(32)]));
    await eventually(() => expect(accepted[0]?.state).toBe('ECONNRESET'));
  });

  test('refuses an association, whose datagrams TLS would not cover', async () => {
    const peer = await tlsClient(await startHop('https', { users: undefined }));
    peer.write(Buffer.concat([socks5Greeting(), socks5Request(ASSOCIATE, await udpPeer())]));
    await peer.read(2);
    expect((await socks5Reply(peer)).code).toBe(7);
  });
});

describe.each(['https', 'shadowsocks in TLS'])('%s', (kind) => {
  test('the deadline covers the handshake and the request, and spares a served client', async () => {
    const hop = await startHop(kind, { handshakeTimeout: '1500ms' });
    const served = await socks5Connect((await startChain([hop.outbound])).proxy, await tcpEcho());
    const [silent, halfway, idle] = [await tcpClient(hop.address), await tcpClient(hop.address), await tlsClient(hop)];
    halfway.write(Buffer.of(22, 3, 1, 2, 0, 1));
    for (const peer of [silent, halfway, idle]) expect(await peer.rest()).toHaveLength(0);
    served.write('ping');
    expect(String(await served.read(4))).toBe('ping');
  });

  test('a client without TLS, or one that leaves early, reaches nothing and is no fault of ours', async () => {
    const [hop, target] = [await startHop(kind), await tcpEcho()];
    for (const bytes of [httpConnectRequest(target, USER), '', Buffer.of(22, 3, 1, 2, 0, 1)]) {
      const peer = await tcpClient(hop.address);
      peer.socket.end(bytes);
      await peer.rest();
    }
    expect([target.connections, hop.engine.log.lines.filter(({ level }) => level === 'error')]).toEqual([[], []]);
  });

  test('a finished connection holds nothing back from stopping', async () => {
    const hop = await startHop(kind);
    const client = await startChain([hop.outbound]);
    const app = await socks5Connect(client.proxy, await tcpEcho());
    app.socket.end('bye');
    expect(String(await app.rest())).toBe('bye');
    await Promise.all([client.stop(600_000), hop.engine.stop(600_000)]);
  });
});

test('Shadowsocks in TLS opens no UDP port, and says so', async () => {
  const { address, engine } = await startHop('shadowsocks in TLS');
  const socket = createSocket('udp4');
  onTestFinished(() => socket.close());
  await once(socket.bind(address.port, address.host), 'listening');
  expect(engine.log.lines.map(({ message }) => message).join()).toContain('TLS carries no UDP');
});

describe('a client', () => {
  /** Asks through a TLS server that grants every CONNECT. Returns our SOCKS reply and what that server saw. */
  async function ask(names, carrierFor, host = 'localhost') {
    const own = certificate(names);
    const seen = [];
    const server = tls.createServer(own.pems, (socket) =>
      socket
        .on('error', () => {})
        .once('data', () => {
          seen.push(socket.servername);
          socket.write('HTTP/1.1 200 OK\r\n\r\n');
        }),
    );
    const link = `https://ann:secret@${host}:${(await listening(server)).port}`;
    const { proxy } = await startChain([{ link, carriers: [{ type: 'tls', ...carrierFor(own) }] }]);
    return [(await socks5Ask(proxy, CONNECT, { host: 'target.test', port: 1 })).reply.code, seen];
  }
  const trusted = ({ cert }) => ({ ca: cert });

  test('names the server, unless it is an address', async () => {
    expect(await ask('DNS:localhost', trusted)).toEqual([0, ['localhost']]);
    expect(await ask('IP:127.0.0.1', trusted, '127.0.0.1')).toEqual([0, [false]]);
    expect(await ask('DNS:a.test', (own) => ({ ...trusted(own), serverName: 'a.test' }))).toEqual([0, ['a.test']]);
  });

  test('sends nothing to a server that it cannot verify, whatever the environment says', async () => {
    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
    onTestFinished(() => vi.unstubAllEnvs());
    expect(await ask('DNS:localhost', () => ({}))).toEqual([1, []]);
    expect(await ask('DNS:localhost', () => trusted(certificate()))).toEqual([1, []]);
    expect(await ask('DNS:other.test', trusted)).toEqual([1, []]);
    expect(await ask('DNS:localhost', trusted, '127.0.0.1')).toEqual([1, []]);
  });

  test('gives up on a silent server at the dial timeout', async () => {
    const accepted = [];
    const silent = await tcpServer((socket) => accepted.push(watch(socket)));
    const { proxy } = await startChain([{ link: `https://${authority(silent)}`, dial: { timeout: '300ms' } }]);
    expect((await socks5Ask(proxy, CONNECT, silent)).reply.code).toBe(6);
    await eventually(() => expect(accepted[0].state).toBe('ECONNRESET'));
  });
});

test('files that are not what they should be are named at the start', async () => {
  const [one, other] = [certificate(), certificate()];
  const serving = (cert, key) => start({ inbounds: { a: { ...PROXY, carriers: [{ type: 'tls', cert, key }] } } });
  await expect(serving(one.cert, other.key)).rejects.toThrow('are not a certificate and its key');
  await expect(serving(one.key, one.cert)).rejects.toThrow('are not a certificate and its key');
  const carriers = [{ type: 'tls', ca: other.cert }];
  for (const content of ['', one.pems.key, new X509Certificate(one.pems.cert).raw]) {
    writeFileSync(other.cert, content);
    await expect(startChain([{ link: 'https://localhost', carriers }])).rejects.toThrow('holds no certificate');
    await expect(serving(other.cert, one.key)).rejects.toThrow('are not a certificate and its key');
  }
});

test.each(['utf8', 'utf16le'])('PEM files may have a byte-order mark and CR LF, in %s', async (encoding) => {
  const { cert, key } = savedOnWindows(certificate(), encoding);
  const { outbound } = await startHop('http', { carriers: [{ type: 'tls', cert, key }] });
  const { proxy } = await startChain([{ ...outbound, carriers: [{ type: 'tls', ca: cert }] }]);
  expect((await socks5Ask(proxy, CONNECT, await tcpEcho())).reply.code).toBe(0);
});

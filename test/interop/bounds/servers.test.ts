// Clients that never finish, never stop, or never read, against one server process for each test.
import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import ssh2 from 'ssh2';
import { expect, onTestFinished, test } from 'vitest';
import { KEEP, NEW, writeMuxFrame } from '../../../src/carriers/websocket/mux-frames.ts';
import { primitives } from '../../../src/crypto/primitives.ts';
import { encodeAddress } from '../../../src/net/address.ts';
import { SESSION_TARGET } from '../../../src/protocols/shadowsocks/session-target.ts';
import { encodeFrame, FRAME } from '../../../src/shaping/frames.ts';
import { encodeHello } from '../../../src/shaping/hello.ts';
import { presetsOf } from '../../helpers/blinksocks.ts';
import { start } from '../../helpers/engine.ts';
import { seededBytes, tcpClient, tcpEcho, tcpServer, tempFolder } from '../../helpers/net.ts';
import { keyOf, request } from '../../helpers/shadowsocks.ts';
import { authority, PROXY, readUntil, socks5Connect, USER } from '../../helpers/socks.ts';
import { certificate } from '../../helpers/tls.ts';
import { eventually, MIB, PATIENT, pour, runCapped } from './capped.ts';

const [ANN, BOB] = ['ann', 'bob'].map((name) => keyOf('aes-256-gcm', name));
const OPEN = { listen: '127.0.0.1:0', allowPrivate: true };
const SS = {
  type: 'shadowsocks',
  ...OPEN,
  network: 'tcp',
  keys: [
    { id: 'ann', ...ANN },
    { id: 'bob', ...BOB },
  ],
};
const BLINKSOCKS = {
  type: 'blinksocks',
  key: 'a key of more than thirty-two bytes',
  multiplex: true,
  presets: presetsOf('ss-base ss-aead-cipher:aes-256-gcm'),
};
const SSH = { type: 'ssh', ...OPEN, users: [USER] };
const METRICS = { listen: '127.0.0.1:0' };
const HTTP2_PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0';
const UPGRADE =
  'GET / HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n';

async function expectServed(address, outbound = {}) {
  const out = { type: 'shadowsocks', server: authority(address), ...BOB, ...outbound };
  const client = await start({ inbounds: { proxy: PROXY }, outbounds: { out }, default: 'out' });
  const [application, bytes] = [
    await socks5Connect(client.address('proxy'), await tcpEcho()),
    seededBytes('ok', 4 * MIB),
  ];
  application.socket.end(bytes);
  expect((await application.rest()).equals(bytes)).toBe(true);
}

test('every inbound and carrier ends a handshake that is slow or endless', PATIENT, async () => {
  const { cert, key } = certificate();
  const carried = (carrier) => ({ ...SS, carriers: [carrier] });
  const head = ['GET / HTTP/1.1\r\nHost: a\r\n', 'A: b\r\n'];
  const junk = ['', 'junk'];
  /** Each has how a client begins, and what it then repeats. */
  const ports = {
    shadowsocks: [SS, junk],
    brook: [{ type: 'brook', ...OPEN, keys: [{ id: 'ann', password: ANN.password }] }, junk],
    blinksocks: [{ ...BLINKSOCKS, ...OPEN }, junk],
    ssh: [SSH, ['', 'a line before the version\r\n']],
    connect: [PROXY, ['CONNECT a:1 HTTP/1.1\r\n', 'A: b\r\n']],
    http: [PROXY, ['GET http://a/ HTTP/1.1\r\n', 'A: b\r\n']],
    socks4: [PROXY, ['\x04\x01\0\x50\x7f\0\0\x01', 'name']],
    socks5: [PROXY, ['\x05\x7f', '\x09']],
    files: [{ type: 'files', listen: OPEN.listen, root: tempFolder() }, head],
    dns: [{ type: 'dns', listen: OPEN.listen, servers: ['tcp://127.0.0.1:1'] }, ['\x0f\x7f', 'junk']],
    tls: [carried({ type: 'tls', cert, key }), ['\x16\x03\x01\x3f\x7f\x01\0\x3f\x7b', 'junk']],
    websocket: [carried({ type: 'websocket', path: '/' }), head],
    upgraded: [carried({ type: 'websocket', path: '/' }), [`${UPGRADE}\r\n`, Buffer.of(0x89, 0x80, 0, 0, 0, 0)]],
    obfsHttp: [carried({ type: 'obfs', mode: 'http' }), head],
    obfsTls: [carried({ type: 'obfs', mode: 'tls' }), ['\x16\x03\x01\x3f\x7f\x01', 'junk']],
    ossh: [carried({ type: 'ossh', keyword: 'secret' }), junk],
    // HEADERS without their end, and CONTINUATION frames for ever.
    http2: [
      carried({ type: 'http2' }),
      [`${HTTP2_PREFACE}\0\0\0\x01\0\0\0\0\x01`, '\0\0\x05\x09\0\0\0\0\x01\0\x01a\x01b'],
    ],
    http2Pings: [carried({ type: 'http2' }), [HTTP2_PREFACE, '\0\0\x08\x06\0\0\0\0\0whatever']],
  };
  const hasty = Object.entries(ports).map(([name, [inbound]]) => [name, { ...inbound, handshakeTimeout: '1s' }]);
  const server = await runCapped({ inbounds: { ...Object.fromEntries(hasty), honest: SS }, metrics: METRICS });

  const peers = [];
  for (const [name, [, [begin, filler]]] of Object.entries(ports)) {
    const [silent, slow, endless] = await Promise.all([1, 2, 3].map(() => tcpClient(server.at[name])));
    slow.write(begin);
    let at = 0;
    const drip = setInterval(() => slow.write(Buffer.of(Buffer.from(filler)[at++ % filler.length])), 100);
    onTestFinished(() => clearInterval(drip));
    pour(endless.socket, begin, filler, Infinity);
    peers.push([`${name}, silent`, silent], [`${name}, slow`, slow], [`${name}, endless`, endless]);
  }
  const scraper = await tcpClient(server.at.metrics);
  pour(scraper.socket, ...head, Infinity);
  peers.push(['metrics', scraper]);
  await eventually(() => expect(peers.filter(([, { state }]) => state === 'open').map(([name]) => name)).toEqual([]));
  await expectServed(server.at.honest);
  server.expectWell();
});

/** A key or an inbound with this limit is a reader that has stopped. The kernel would take megabytes for a real one. */
const STALLED = { limits: { speed: { up: '1kbit' } } };
const LOAD = Buffer.alloc(2 * MIB);

async function shedBy(server) {
  const metrics = await (await fetch(`http://${authority(server.at.metrics)}/metrics`)).text();
  return Number(/"mux\.shed"\} (\d+)/.exec(metrics)?.[1]);
}

/** Opens a session whose streams each send nearly all of their window. */
async function fillSession(address, target, streams) {
  const { bytes, state } = request(ANN, SESSION_TARGET, '');
  const { socket } = await tcpClient(address);
  const send = (frame) => {
    const cell = Buffer.concat([Buffer.of(frame.length >> 8, frame.length & 0xff, 0, 0), frame]);
    const out = Buffer.allocUnsafe(cell.length + 1000);
    return socket.write(out.subarray(0, primitives.sealChunks(state, cell, out, 0, 0x3fff)));
  };
  socket.write(bytes);
  send(encodeFrame(FRAME.hello, 0, encodeHello(undefined)));
  for (let id = 1; id <= streams; id++) {
    const data = encodeFrame(FRAME.data, id, LOAD.subarray(0, 65_000));
    send(encodeFrame(FRAME.open, id, encodeAddress(target)));
    send(data);
    if (!send(data)) await once(socket, 'drain');
  }
}

test("a key's sessions share a budget, and another key is served meanwhile", PATIENT, async () => {
  const sink = await tcpServer((socket) => socket.resume());
  const keys = [
    { id: 'ann', ...ANN, ...STALLED },
    { id: 'bob', ...BOB },
  ];
  const server = await runCapped({ inbounds: { ss: { ...SS, keys } }, metrics: METRICS });
  for (let count = 0; count < 3; count++) await fillSession(server.at.ss, sink, 1000);
  await eventually(async () => expect(await shedBy(server)).toBeGreaterThan(1000));
  await expectServed(server.at.ss, { mux: true });
  server.expectWell();
});

test('so do those of SSH and HTTP/2, and the muxes without windows are made to wait', PATIENT, async () => {
  const sink = await tcpServer((socket) => socket.pause());
  const tunnel = { type: 'tunnel', listen: OPEN.listen, network: 'tcp', target: authority(sink) };
  const server = await runCapped({
    inbounds: {
      ss: SS,
      ssh: { ...SSH, ...STALLED },
      blinksocks: { ...BLINKSOCKS, ...OPEN },
      http2: { ...tunnel, ...STALLED, carriers: [{ type: 'http2' }] },
      v2ray: { ...tunnel, carriers: [{ type: 'websocket', path: '/', mux: true }] },
    },
    metrics: METRICS,
  });

  const v2ray = await tcpClient(server.at.v2ray);
  const message = (status) => {
    const out = Buffer.alloc(60_100);
    const length = writeMuxFrame(1, status, LOAD.subarray(0, 60_000), out, 8) - 8;
    out.set([0x82, 0xfe, length >> 8, length & 0xff]);
    return out.subarray(0, 8 + length);
  };
  v2ray.write(`${UPGRADE}\r\n`);
  await readUntil(v2ray, '\r\n\r\n');
  pour(v2ray.socket, message(NEW), message(KEEP), Infinity);
  const out = { ...BLINKSOCKS, server: authority(server.at.blinksocks) };
  const blinksocks = await start({ inbounds: { proxy: PROXY }, outbounds: { out }, default: 'out' });
  pour((await socks5Connect(blinksocks.address('proxy'), sink)).socket, '', 'data', Infinity);
  await eventually(() => expect(sink.connections).toHaveLength(2));

  const cut = { ssh: 0, http2: 0 };
  const ssh = new ssh2.Client().on('error', () => {});
  onTestFinished(() => void ssh.destroy());
  await once(ssh.connect({ ...server.at.ssh, username: USER.name, password: USER.password }), 'ready');
  for (let count = 0; count < 48; count++) {
    ssh.forwardOut('127.0.0.1', 1, sink.host, sink.port, (_, channel) =>
      channel
        ?.on('close', () => cut.ssh++)
        .resume()
        .write(LOAD),
    );
  }
  await eventually(() => expect(cut.ssh).toBeGreaterThan(0));

  for (let count = 0; count < 2; count++) {
    const session = connectHttp2(`http://${authority(server.at.http2)}`, { maxSessionMemory: 1000 }).on(
      'error',
      () => {},
    );
    onTestFinished(() => session.destroy());
    for (let streams = 0; streams < 100; streams++) {
      session
        .request({ ':method': 'POST' })
        .on('error', () => cut.http2++)
        .write(LOAD);
    }
  }
  await eventually(async () => {
    // More than the other protocols have streams.
    expect(await shedBy(server)).toBeGreaterThan(50);
    expect(cut.http2).toBeGreaterThan(0);
  });
  await expectServed(server.at.ss, { mux: true });
  expect(v2ray.state).toBe('open');
  server.expectWell();
});

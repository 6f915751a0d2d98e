import { spawn } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Counters } from '../../src/base/counters.ts';
import { carryDialer } from '../../src/carriers/index.ts';
import { requireBinding } from '../../src/carriers/quic/host.ts';
import { Cancellation } from '../../src/net/cancellation.ts';
import { createDirect } from '../../src/net/direct.ts';
import { fakeResolver } from '../helpers/fake-sockets.ts';
import { HOPS, startChain, startHop } from '../helpers/hops.ts';
import { eventually, memoryLog, seededBytes, tcpEcho, tcpServer, udpEcho, udpPeer, watch } from '../helpers/net.ts';
import { socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { certificate, savedOnWindows } from '../helpers/tls.ts';

async function startQuic(names?, more = {}) {
  const { cert, key, pems } = certificate(names);
  const inbound = { ...HOPS.shadowsocks.inbound, carriers: [{ type: 'quic', cert, key }], ...more };
  const hop = await startHop('shadowsocks', inbound);
  const outbound = { ...hop.outbound, carriers: [{ type: 'quic', ca: cert }] };
  return { ...hop, inbound, outbound, cert, pem: String(pems.cert) };
}

async function dialerTo(server, options, via = createDirect(fakeResolver({})), protocol?) {
  const context = { log: memoryLog(), counters: new Counters(), readFile: readFileSync, server, via, protocol };
  const { via: dialer, layers } = await carryDialer([{ type: 'quic', ...options }], context);
  onTestFinished(() => layers[0].close());
  return dialer;
}

async function dial(server, options, via?) {
  (await (await dialerTo(server, options, via)).connect(server, {})).abort();
  return 'connected';
}

async function expectEcho(application, length = 1000) {
  const bytes = seededBytes(length, length);
  application.write(bytes);
  expect((await application.read(length)).equals(bytes)).toBe(true);
  return application;
}

/** Stands before `server`, for one client. `passes` judges each packet by its number. */
async function udpTap(server, passes = (_count) => true) {
  const tap = await udpPeer();
  let client: unknown;
  tap.socket.on('message', (bytes, { address: host, port }) => {
    if (port !== server.port) client = { host, port };
    if (passes(tap.inbox.length)) tap.send(bytes, port === server.port ? client : server);
  });
  return tap;
}

/** The QUIC process of one role. Linux lists children by thread, and ours were started by the main one. */
function childOf(role) {
  const pids = readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8').trim().split(' ');
  return Number(pids.find((pid) => readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0').includes(role)));
}

describe('trust', () => {
  test('a server is known by an authority, a pin, or not at all', async () => {
    const { address, cert, pem } = await startQuic();
    const pin = new X509Certificate(pem).fingerprint256;
    for (const options of [{ ca: cert }, { caText: pem, serverName: 'target.test' }, { pin }, { insecure: true }]) {
      expect(await dial(address, options)).toBe('connected');
    }
  });

  test.each(['utf8', 'utf16le'])('PEM files may have a byte-order mark and CR LF, in %s', async (encoding) => {
    const { cert, key } = savedOnWindows(certificate(), encoding);
    const { address } = await startQuic(undefined, { carriers: [{ type: 'quic', cert, key }] });
    expect(await dial(address, { ca: cert })).toBe('connected');
  });

  test('any other server is refused', async () => {
    const { address, cert } = await startQuic('DNS:target.test');
    const stranger = certificate('DNS:target.test').cert;
    const refusals = [
      [{ serverName: 'target.test' }, /not trusted/],
      [{ serverName: 'target.test', ca: stranger }, /not trusted/],
      [{ serverName: 'other.test', ca: cert }, /name/],
      [{ ca: cert }, /127\.0\.0\.1 is not in the cert/],
      [{ pin: '0'.repeat(64) }, /does not match the pin/],
      [{ insecure: true, alpn: ['other'] }, /alpn/],
    ];
    for (const [options, message] of refusals) await expect(dial(address, options)).rejects.toThrow(message);
  });
});

test('what cannot work is refused before the start, and the risk is stated at it', async () => {
  const { address, engine } = await startQuic();
  expect(engine.log.lines).toContainEqual(expect.objectContaining({ message: expect.stringMatching(/known flaws/) }));
  await expect(dial(address, {}, { connect() {} })).rejects.toThrow('QUIC needs UDP');
  expect(() => requireBinding('linux-mips')).toThrow(/@matrixai\/quic, which is not installed for linux-mips/);
});

test('datagrams travel inside it, each association apart, and one that is too long is dropped whole', async () => {
  const { proxy } = await startChain([(await startQuic()).outbound]);
  const echo = await udpEcho();
  const [ann, ben] = [await socks5Associate(proxy), await socks5Associate(proxy)];
  ann.send(Buffer.alloc(1400), echo);
  for (const [name, application] of Object.entries({ ann, ben })) application.send(seededBytes(name, 1200), echo);
  expect((await ann.next(15_000)).bytes).toEqual(seededBytes('ann', 1200));
  expect((await ben.next(15_000)).bytes).toEqual(seededBytes('ben', 1200));
  expect(new Set(echo.inbox.map(({ port }) => port)).size).toBe(2);
});

test('it goes by way of another outbound', async () => {
  const first = await startHop('shadowsocks');
  const { proxy } = await startChain([first.outbound, (await startQuic()).outbound]);
  await expectEcho(await socks5Connect(proxy, await tcpEcho()), 100_000);
});

test('a stream survives lost packets', async () => {
  const { address, outbound } = await startQuic();
  const tap = await udpTap(address, (count) => count % 20 !== 0);
  const { proxy } = await startChain([{ ...outbound, server: `${tap.host}:${tap.port}` }]);
  await expectEcho(await socks5Connect(proxy, await tcpEcho()), 300_000);
  expect(tap.inbox.length).toBeGreaterThan(400);
});

test('more streams than one connection allows, at once and in turn, ended and aborted', async () => {
  const { proxy } = await startChain([(await startQuic()).outbound]);
  const echo = await tcpEcho();
  async function visit(_, index) {
    const application = await expectEcho(await socks5Connect(proxy, echo));
    if (index % 2) application.socket.resetAndDestroy();
    else application.socket.end();
    await application.rest();
  }
  for (let round = 0; round < 5; round++) await Promise.all(Array.from({ length: 80 }, visit));
});

test('streams share a connection, unless told not to or the protocol is Brook', async () => {
  const { address, cert } = await startQuic();
  const direct = createDirect(fakeResolver({}));
  const counts = [];
  for (const [options, protocol] of [[{}], [{ shared: false }], [{}, 'brook']]) {
    const openPackets = vi.fn((dialOptions) => direct.openPackets(dialOptions));
    const dialer = await dialerTo(address, { ca: cert, ...options }, { openPackets }, protocol);
    const streams = await Promise.all([dialer.connect(address, {}), dialer.connect(address, {})]);
    for (const stream of streams) stream.abort();
    counts.push(openPackets.mock.calls.length);
  }
  expect(counts).toEqual([1, 2, 2]);
});

test('a stream outlasts a reload, and one that makes no request meets the deadline', async () => {
  const { engine, inbound, outbound, address, cert } = await startQuic();
  const application = await expectEcho(await socks5Connect((await startChain([outbound])).proxy, await tcpEcho()));
  await engine.reload({ inbounds: { hop: { ...inbound, handshakeTimeout: '50ms' } } });
  await expectEcho(application);

  const stream = await (await dialerTo(address, { ca: cert })).connect(address, {});
  stream.write(Buffer.of(1));
  stream.resume();
  await eventually(() => expect(stream.ended).toBe(true), 15_000);
  stream.abort();
});

test('an abort after a half-close arrives too', async () => {
  const { proxy } = await startChain([(await startQuic()).outbound]);
  const targets = [];
  const application = await socks5Connect(proxy, await tcpServer((socket) => targets.push(watch(socket))));
  application.socket.end('all');
  await eventually(() => expect(targets[0]?.state).toBe('end'), 15_000);
  targets[0].socket.resetAndDestroy();
  await eventually(() => expect(application.state).toBe('ECONNRESET'), 15_000);
});

test('a server that stops lets its streams finish', async () => {
  const { engine, outbound } = await startQuic();
  const application = await expectEcho(await socks5Connect((await startChain([outbound])).proxy, await tcpEcho()));
  const stopped = engine.stop(50_000);
  const bytes = seededBytes('last', 500_000);
  application.socket.end(bytes);
  expect([(await application.rest()).equals(bytes), application.state]).toEqual([true, 'end']);
  await stopped;
});

test('while many handshakes hang, a client proves its address and gets in', async () => {
  const { address, cert } = await startQuic();
  const direct = createDirect(fakeResolver({}));
  const RETRY = 0xf0;
  const firstBytes = [];
  function via(isDeaf) {
    function openPackets(options) {
      const wire = direct.openPackets(options);
      const attach = wire.attach.bind(wire);
      wire.attach = (handler) =>
        attach({ ...handler, onPacket: (bytes) => (isDeaf ? firstBytes.push(bytes[0]) : handler.onPacket(bytes)) });
      return wire;
    }
    return { openPackets };
  }
  const cancellation = new Cancellation();
  onTestFinished(() => cancellation.cancel());
  for (let count = 0; count < 66; count++) {
    (await dialerTo(address, { insecure: true }, via(true))).connect(address, { cancellation }).catch(() => {});
  }
  await eventually(() => expect(firstBytes.map((byte) => byte & RETRY)).toContain(RETRY), 15_000);
  expect(await dial(address, { ca: cert }, via(false))).toBe('connected');
});

test('the process ends itself above its memory limit', async () => {
  const args = ['--import', 'tsx', 'src/carriers/quic/child/main.ts', 'server', '1000000'];
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'ignore', 'pipe', 'pipe'] });
  onTestFinished(() => child.kill('SIGKILL'));
  const [said, [status]] = await Promise.all([child.stderr.toArray(), once(child, 'exit')]);
  expect([status, said.join('')]).toEqual([1, expect.stringContaining('too much memory')]);
});

test.runIf(process.platform === 'linux').each(['server', 'client'])(
  "when the %s's process dies, streams are reset, and it comes back",
  async (role) => {
    const { outbound } = await startQuic();
    const client = await startChain([outbound]);
    const echo = await tcpEcho();
    const application = await expectEcho(await socks5Connect(client.proxy, echo));
    const pid = childOf(role);
    const mebibytes = (file, pattern, unit) => pattern.exec(readFileSync(`/proc/${pid}/${file}`, 'utf8'))[1] / unit;
    const limit = mebibytes('limits', /Max data size +(\d+)/, 2 ** 20);
    expect(limit).toBe(Number.parseInt(process.versions.node, 10) > 22 ? 2560 : 1024);
    // The kernel's limit must leave room for the process's own.
    expect(limit - mebibytes('status', /VmData:\s+(\d+)/, 1024)).toBeGreaterThan(512);
    process.kill(pid, 'SIGKILL');
    await eventually(() => expect(childOf(role)).toBeNaN(), 15_000);
    application.write(Buffer.alloc(100));
    await application.rest();
    expect(application.state).toBe('ECONNRESET');
    await eventually(async () => expectEcho(await socks5Connect(client.proxy, echo)), 15_000);
    expect(childOf(role)).not.toBe(pid);
  },
);

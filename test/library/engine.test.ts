import { readdirSync } from 'node:fs';
import { Duplex, PassThrough } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
// Loaded here, so that the first test does not pay for it.
import '../../src/library/engine.ts';
import { startEngine } from '../../src/library/index.ts';
import { formatAddress } from '../../src/net/address.ts';
import {
  eventually,
  seededBytes,
  tcpClient,
  tcpEcho,
  tcpServer,
  tempFolder,
  udpEcho,
  udpPeer,
} from '../helpers/net.ts';
import { PROXY, socks5Connect } from '../helpers/socks.ts';
import { certificate } from '../helpers/tls.ts';

const listen = '127.0.0.1:0';
const KEY = { method: 'aes-256-gcm', password: 'hunter2 hunter2' };
const SS = { type: 'shadowsocks', listen, allowPrivate: true, keys: [{ id: 'ann', ...KEY }] };
const tunnelTo = (target) => ({ type: 'tunnel', listen, target: formatAddress(target) });

async function start(config, options = {}) {
  const lines = [];
  const at = (level) => (message, fields) => lines.push({ level, message, ...fields });
  const logger = Object.fromEntries(['error', 'warn', 'info', 'debug'].map((level) => [level, at(level)]));
  const engine = await startEngine(config, { logger, ...options });
  onTestFinished(() => engine.stop());
  return Object.assign(engine, { lines });
}

async function expectEcho(peer, bytes = Buffer.from('ping')) {
  peer.write(bytes);
  expect((await peer.read(bytes.length)).equals(bytes)).toBe(true);
}

/** A reset may come before the client has seen itself connected. */
async function expectCut(address, first = 'ping') {
  const peer = await tcpClient(address).catch(() => undefined);
  peer?.write(first);
  if (peer) expect([String(await peer.rest()), peer.state]).toEqual(['', expect.stringMatching(/^E(CONNRESET|PIPE)/)]);
}

describe('an engine', () => {
  test('reloads, is unchanged by a reload that fails, and drains', async () => {
    const [echo, taken] = [await tcpEcho(), await tcpEcho()];
    const config = { $schema: 'ignored', inbounds: { a: tunnelTo(echo) } };
    const engine = await start(config);
    const peer = await tcpClient(engine.address('a'));
    await expectEcho(peer);
    const blocking = { rules: [{ network: 'tcp', use: 'block' }] };
    const clash = { ...tunnelTo(echo), listen: formatAddress(taken) };
    await expect(engine.reload({ ...blocking, inbounds: { ...config.inbounds, clash } })).rejects.toMatchObject({
      code: 'EADDRINUSE',
      message: expect.stringContaining('cannot listen'),
    });
    await expectEcho(await tcpClient(engine.address('a')));
    expect(() => engine.address('clash')).toThrow(expect.objectContaining({ code: 'EINVAL' }));
    await engine.reload({ ...config, ...blocking });
    await expectCut(engine.address('a'));

    const stopping = engine.stop({ drainMs: 600_000 });
    await expectEcho(peer);
    await expect(engine.reload(config)).rejects.toMatchObject({ code: 'ECLOSED' });
    await Promise.all([stopping, engine.stop()]);
    await peer.rest();
  });

  const circle = {};
  circle.rules = circle;
  test.each([
    [
      { inbounds: { ss: { ...SS, lisen: listen } } },
      'config: inbounds.ss: unknown key "lisen": did you mean "listen"?',
    ],
    [{ default: 'nowhere' }, 'config: default: "nowhere" is not the name of an outbound'],
    [{ inbounds: { a: { type: 'x-unknown', listen } } }, 'config: inbounds.a.type: this has to be'],
    [{ rules: [{ domain: [/a/], use: 'block' }] }, 'config: rules[0].domain[0]: a config holds only what JSON can'],
    [circle, 'nested more than'],
    ['server.yaml', 'a config is an object'],
    [{ user: 'nobody' }, "does not change the process's user"],
    [{ log: { file: 'a.log' } }, 'config: log.file: the library writes to its "logger"'],
    [{ inbounds: { a: { type: 'tun' } } }, 'a tun inbound needs winnow run'],
    [
      { sites: { a: { via: 'nowhere', address: ['10.1.0.1'], remote: ['10.2.0.0/24'] } } },
      'sites.a: a site has a device',
    ],
  ])('refuses config %#', async (config, words) => {
    await expect(start(config)).rejects.toMatchObject({ code: 'ECONFIG', message: expect.stringContaining(words) });
  });

  test('tells no secret, and refuses options that it does not know', async () => {
    const keys = [{ id: 'ann', method: '2022-blake3-aes-256-gcm', password: 'hunter2' }];
    const error = await start({ inbounds: { ss: { ...SS, keys } } }).catch((error) => error);
    expect([error.code, `${error.stack} ${error.cause?.stack}`.includes('hunter2')]).toEqual(['ECONFIG', false]);
    const wrong = [{ loger: console }, { logger: {} }, { extensions: { inbounds: { proxy() {} } } }];
    for (const options of wrong) await expect(start({}, options)).rejects.toMatchObject({ code: 'EINVAL' });
  });

  test('holds its data folder until it stops or fails to start', async () => {
    const dataFolder = tempFolder();
    const listeners = process.listenerCount('exit');
    await expect(start({ default: 'nowhere' }, { dataFolder })).rejects.toMatchObject({ code: 'ECONFIG' });
    const engine = await start({}, { dataFolder });
    await expect(start({}, { dataFolder })).rejects.toMatchObject({ code: 'EBUSY' });
    await engine.stop();
    expect(readdirSync(dataFolder).filter((name) => name.startsWith('lock-'))).toEqual([]);
    expect(process.listenerCount('exit')).toBe(listeners);
    await start({}, { dataFolder });
  });
});

describe('an own inbound', () => {
  /** Sends each client to `options.target`, and tells it the code of a refusal. */
  const fixed =
    ({ target, user }) =>
    async (client, { connect }) => {
      const upstream = await connect(target, { user }).catch((error) => void client.resume().end(error.code));
      if (upstream) await Promise.all([pipeline(client, upstream), pipeline(upstream, client)]);
    };
  const extensions = { inbounds: { 'x-fixed': fixed } };
  const own = ({ host, port }, more = {}, user?) => ({
    type: 'x-fixed',
    listen,
    options: { target: { host, port }, user },
    ...more,
  });
  const answerOf = async (address) => String(await (await tcpClient(address)).rest());

  test('obeys the target policy, the rules and the limits, and outlasts reloads', async () => {
    const echo = await tcpEcho();
    const open = { allowPrivate: true };
    const inbounds = {
      guarded: own(echo),
      mapped: own({ ...echo, host: '::FFFF:7f00:1' }),
      odd: own({ ...echo, port: 70_000 }, open),
      ben: own(echo, open, 'ben'),
      one: own(echo, { ...open, limits: { connections: 1 } }, 'ann'),
    };
    const config = { inbounds, rules: [{ key: ['external:ben'], use: 'block' }] };
    const engine = await start(config, { extensions });
    const answers = await Promise.all(
      ['guarded', 'mapped', 'odd', 'ben'].map((name) => answerOf(engine.address(name))),
    );
    expect([answers, echo.connections]).toEqual([['EBLOCKED', 'EBLOCKED', 'EINVAL', 'EBLOCKED'], []]);

    const first = await tcpClient(engine.address('one'));
    await expectEcho(first, seededBytes('own', 1 << 20));
    await engine.reload({ inbounds });
    await expectEcho(first);
    await expectEcho(await tcpClient(engine.address('ben')));
    await expectEcho(await tcpClient(engine.address('one')));
    await first.rest();
    await expect(start(config)).rejects.toMatchObject({ code: 'ECONFIG' });
    const fallback = { inbounds: { a: own(echo, { fallback: '127.0.0.1:1' }) } };
    await expect(engine.reload(fallback)).rejects.toThrow('unknown key "fallback"');
  });

  test('fails only its connection when it throws, and loses what it dialled', async () => {
    const echo = await tcpEcho();
    const boom = () => {
      throw new Error('boom');
    };
    const faults = {
      atOnce: boom,
      inListener: (client) => client.on('data', boom),
      afterDial: async (client, { connect }) => (await connect(echo)).on('data', () => client.destroy()).write('a'),
    };
    const inbounds = { 'x-faulty': ({ fault }) => faults[fault] ?? boom(), ...extensions.inbounds };
    const faulty = (fault) => ({ type: 'x-faulty', listen, allowPrivate: true, options: { fault } });
    const config = Object.fromEntries(Object.keys(faults).map((fault) => [fault, faulty(fault)]));
    const engine = await start(
      { inbounds: { ...config, good: own(echo, { allowPrivate: true }) } },
      { extensions: { inbounds } },
    );
    const good = await tcpClient(engine.address('good'));
    await expectEcho(good);
    for (const fault of Object.keys(faults)) await expectCut(engine.address(fault));
    await eventually(() => expect(echo.connections.map(({ destroyed }) => destroyed)).toEqual([false, true]));
    await expect(engine.reload({ inbounds: { a: faulty('none') } })).rejects.toThrow('inbounds.a.options: boom');
    await expectEcho(good);
    expect(engine.lines.filter(({ level }) => level === 'error')).toMatchObject([
      { message: 'an extension failed', inbound: 'atOnce', cause: 'boom' },
      { message: 'an extension failed', inbound: 'inListener', cause: 'boom' },
    ]);
  });

  test('has until the handshake timeout to ask for a target', async () => {
    const inbounds = { a: { type: 'x-mute', listen, handshakeTimeout: '20ms' } };
    const engine = await start(
      { inbounds },
      { extensions: { inbounds: { 'x-mute': () => (client) => void client.resume() } } },
    );
    expect(await answerOf(engine.address('a')).catch(({ code }) => code)).toMatch(/^(ECONNRESET)?$/);
  });
});

describe('an own outbound', () => {
  test('is asked for names, and fails only the connection that it throws in or is late for', async () => {
    const [asked, signals, late] = [[], [], {}];
    late.promise = new Promise((resolve) => Object.assign(late, { resolve }));
    const ways = {
      'echo.test': () => new PassThrough(),
      'throws.test': () => JSON.parse('{'),
      'nothing.test': () => undefined,
      'no-server.test': ({ dial }) => dial(),
      'write.test': () => new Duplex({ read() {}, write: () => JSON.parse('{') }),
      'late.test': ({ signal }) => signals.push(signal) && late.promise,
    };
    const reach = (target, context) => asked.push(target.host) && ways[target.host](context);
    const inbounds = Object.fromEntries(Object.keys(ways).map((host) => [host, tunnelTo({ host, port: 80 })]));
    const outbounds = { own: { type: 'x-own' }, hasty: { type: 'x-own', dial: { timeout: '20ms' } } };
    const config = { inbounds, outbounds, rules: [{ inbound: ['late.test'], use: 'hasty' }], default: 'own' };
    const engine = await start(config, { extensions: { outbounds: { 'x-own': () => reach } } });
    const good = await tcpClient(engine.address('echo.test'));
    await expectEcho(good);
    for (const host of Object.keys(ways).slice(1)) await expectCut(engine.address(host));
    const tooLate = new PassThrough();
    late.resolve(tooLate);
    await eventually(() => expect([signals[0].aborted, tooLate.destroyed]).toEqual([true, true]));
    await expectEcho(good);
    expect(asked).toEqual(Object.keys(ways));
    const viaAlone = { outbounds: { own: { type: 'x-own', via: 'block' } }, default: 'own' };
    await expect(engine.reload(viaAlone)).rejects.toThrow('which is missing');
  });
});

describe('an own carrier', () => {
  const flipping =
    ({ mask }) =>
    (wire) => {
      const flip = (bytes) => bytes.map((byte) => byte ^ mask);
      const inner = new Duplex({
        read: () => wire.resume(),
        write: (bytes, _, done) => wire.write(flip(bytes), done),
        final: (done) => wire.end(done),
      });
      wire.on('data', (bytes) => inner.push(flip(bytes)) || wire.pause()).on('end', () => inner.push(null));
      return inner;
    };
  const extensions = { carriers: { 'x-flip': { client: flipping, server: flipping } } };
  const FLIP = { type: 'x-flip', options: { mask: 0xff } };

  async function pair(inbound, outbound, target) {
    const server = await start({ inbounds: { in: { listen, allowPrivate: true, ...inbound } } }, { extensions });
    const outbounds = { out: { server: formatAddress(server.address('in')), ...outbound } };
    const client = await start({ inbounds: { in: tunnelTo(target) }, outbounds, default: 'out' }, { extensions });
    return { server, client, address: client.address('in') };
  }

  test.each([
    ['Shadowsocks', SS, { type: 'shadowsocks', ...KEY }],
    ['a session', SS, { type: 'shadowsocks', ...KEY, mux: true }],
    ['SOCKS5', PROXY, { type: 'socks5' }],
    ['Brook', { type: 'brook', keys: [{ id: 'ann', password: 'pw' }] }, { type: 'brook', password: 'pw' }],
  ])('carries %s whole, up to a half-close', async (_, inbound, outbound) => {
    const carriers = [FLIP];
    const { address } = await pair({ ...inbound, carriers }, { ...outbound, carriers }, await tcpEcho());
    const [peer, bytes] = [await tcpClient(address), seededBytes('carrier', 1 << 20)];
    if (outbound.type === 'brook') return expectEcho(peer, bytes);
    peer.socket.end(bytes);
    expect([(await peer.rest()).equals(bytes), peer.state]).toEqual([true, 'end']);
  });

  test('nests with built-in carriers', async () => {
    const { cert, key } = certificate();
    const websocket = { type: 'websocket', path: '/a' };
    const inbound = { ...SS, carriers: [FLIP, { type: 'tls', cert, key }, websocket, FLIP] };
    const outbound = { type: 'shadowsocks', ...KEY, carriers: [FLIP, { type: 'tls', ca: cert }, websocket, FLIP] };
    await expectEcho(await tcpClient((await pair(inbound, outbound, await tcpEcho())).address));
  });

  test('is on the wire, also beside a link', async () => {
    const seen = [];
    const tap = await tcpServer((socket) => socket.on('data', (bytes) => seen.push(...bytes)));
    const outbounds = { out: { link: `socks5://${formatAddress(tap)}`, carriers: [FLIP] } };
    const engine = await start({ inbounds: { in: tunnelTo(tap) }, outbounds, default: 'out' }, { extensions });
    await tcpClient(engine.address('in'));
    await eventually(() => expect(seen[0]).toBe(5 ^ 0xff));
  });

  test('lets no datagram pass beside it, and carries those of a session', async () => {
    const [echo, app, carriers] = [await udpEcho(), await udpPeer(), [FLIP]];
    const bare = await pair({ ...SS, carriers }, { type: 'shadowsocks', ...KEY, carriers }, echo);
    // Its UDP port is open, so a datagram beside the carrier would arrive.
    const lenient = await pair(SS, { type: 'shadowsocks', ...KEY, carriers }, echo);
    const uncarried = await pair({ ...SS, carriers }, { type: 'shadowsocks', ...KEY }, echo);
    const muxed = await pair({ ...SS, carriers }, { type: 'shadowsocks', ...KEY, carriers, mux: true }, echo);
    for (const { address } of [bare, lenient, uncarried]) app.send('beside', address);
    for (const _ of [1, 2]) {
      app.send('inside', muxed.address);
      expect(String((await app.next(15_000)).bytes)).toBe('inside');
    }
    expect(echo.inbox.map(({ bytes }) => String(bytes))).toEqual(['inside', 'inside']);
    const refused = [{ network: 'udp' }, { fallback: '127.0.0.1:1' }];
    for (const more of refused) {
      const inbounds = { in: { ...SS, carriers, ...more } };
      await expect(bare.server.reload({ inbounds })).rejects.toThrow(/carries no UDP|nobody would reach the fallback/);
    }
  });

  test('fails only the connection that it throws in', async () => {
    let count = 0;
    const server = () => (wire) => (count++ === 0 ? JSON.parse('{') : wire);
    const inbounds = { in: { ...PROXY, allowPrivate: true, carriers: [{ type: 'x-once' }] } };
    const engine = await start({ inbounds }, { extensions: { carriers: { 'x-once': { server } } } });
    await expectCut(engine.address('in'));
    await expectEcho(await socks5Connect(engine.address('in'), await tcpEcho()));
    const outbounds = { out: { link: 'socks5://127.0.0.1:1', carriers: [{ type: 'x-once' }] } };
    await expect(engine.reload({ outbounds, default: 'out' })).rejects.toThrow('outbounds.out.carriers[0].type');
  });
});

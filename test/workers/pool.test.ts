import { readdirSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { expect, onTestFinished, test } from 'vitest';
import { configSchema } from '../../src/config/schema.ts';
import { startWorkers } from '../../src/engine/workers/start.ts';
import { dataPath } from '../../src/net/core.ts';
import { calls, endpoint, WOULD_BLOCK } from '../../src/net/sockets/calls.ts';
import { withListening } from '../../src/net/sockets/native-tcp.ts';
import { startClient } from '../helpers/engine.ts';
import {
  closedPort,
  eventually,
  memoryLog,
  tcpClient,
  tcpEcho,
  tcpServer,
  tempFolder,
  udpPeer,
} from '../helpers/net.ts';
import { datagramSealer, firstFlight, keyOf } from '../helpers/shadowsocks.ts';
import { socks5Connect } from '../helpers/socks.ts';

const WORKERS = 3;
const WAIT_MS = 30_000;
/** Connections are dealt at random. With this many, a worker gets none once in ten billion runs. */
const MANY = 60;
const QUOTA = 100_000;
const SPEED = 200_000;

const KEYS = {
  old: keyOf('aes-256-gcm', 'old'),
  new: keyOf('2022-blake3-aes-256-gcm', 'new'),
  quota: { ...keyOf('aes-256-gcm', 'quota'), limits: { data: `${QUOTA}B` } },
  slow: { ...keyOf('aes-256-gcm', 'slow'), limits: { speed: { down: `${(8 * SPEED) / 1000}kbit` } } },
  lone: { ...keyOf('aes-256-gcm', 'lone'), limits: { addresses: { count: 1, period: '1h' } } },
};
const LIVE = { group: 'own', ...keyOf('aes-256-gcm', 'live') };
const SERVER = { type: 'shadowsocks', listen: '127.0.0.1:0', allowPrivate: true, handshakeTimeout: '10m' };
const SS = { ...SERVER, keys: Object.entries(KEYS).map(([id, key]) => ({ id, ...key })) };

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
const total = (numbers) => numbers.reduce((a, b) => a + b, 0);
const configOf = (inbounds = {}, more = {}) => configSchema.parse({ inbounds: { ss: SS, ...inbounds }, ...more });
const text = ({ host, port }) => `${host}:${port}`;

async function startPool() {
  const log = memoryLog();
  const engine = await startWorkers(configOf(), { count: WORKERS }, { log, stateFolder: tempFolder() });
  onTestFinished(() => engine.stop());
  const { seats } = engine.crew;
  const echo = await tcpEcho();
  const lines = (message) => log.lines.filter((line) => line.message === message);

  /** A number from each worker's own measures. */
  async function each(read) {
    const theirs = await Promise.all(seats.map((seat) => seat.ask('measure')));
    return [engine.counters.tallies.measures(), ...theirs].map(read);
  }
  const accepted = () => each(({ totals }) => total(totals.map(({ opened }) => opened)));

  async function send(bytes, to = engine.address('ss'), options = {}) {
    const peer = await tcpClient(to, options);
    peer.write(bytes);
    return peer;
  }

  /** Whether a request is answered, rather than ended. */
  const isAnswered = async (peer) => (await peer.read(1).catch(() => undefined)) !== undefined;

  /** Leaves the connections open. */
  async function expectAllServe(key, to = engine.address('ss')) {
    const before = await accepted();
    const peers = await times(MANY, () => send(firstFlight(key, echo), to));
    for (const peer of peers) expect(await isAnswered(peer)).toBe(true);
    expect((await accepted()).map((count, worker) => count > before[worker])).toEqual([true, true, true]);
    return peers;
  }

  async function expectSilence(flight, to = engine.address('ss')) {
    const before = total(await accepted());
    const peers = await times(MANY, () => send(flight(), to));
    await eventually(async () => expect(total(await accepted())).toBe(before + MANY), WAIT_MS);
    // Whatever was wrongly let in has been answered by the time that these have.
    hangUp(await expectAllServe(KEYS.old));
    expect(total(peers.map(({ unread }) => unread))).toBe(0);
    hangUp(peers);
  }

  return { engine, log, lines, seats, echo, each, send, isAnswered, expectAllServe, expectSilence };
}

function hangUp(peers) {
  for (const { socket } of peers) socket.destroy();
}

async function replays({ echo, send, isAnswered, expectSilence }) {
  for (const key of [KEYS.old, KEYS.new]) {
    const flight = firstFlight(key, echo);
    expect(await isAnswered(await send(flight))).toBe(true);
    await expectSilence(() => flight);
  }
}

async function limits({ engine, echo, send, isAnswered }) {
  const through = async ({ method, password }) =>
    (await startClient(engine.address('ss'), { method, password })).address('proxy');

  const generous = await tcpServer((socket) => socket.on('error', () => {}).end(Buffer.alloc(QUOTA / 10)));
  const quota = await through(KEYS.quota);
  let passed = 0;
  for (let i = 0; i < MANY; i++) {
    const peer = await socks5Connect(quota, generous).catch(() => undefined);
    passed += (await peer?.rest())?.length ?? 0;
    peer?.socket.destroy();
  }
  expect(passed).toBeGreaterThanOrEqual(QUOTA * 0.8);
  expect(passed).toBeLessThanOrEqual(QUOTA * 1.1);

  // Two seconds' worth. Workers that each allowed the whole speed would take a third of that.
  const part = await tcpServer((socket) => socket.end(Buffer.alloc((2 * SPEED) / 40)));
  const slow = await through(KEYS.slow);
  const began = performance.now();
  const sizes = await times(40, async () => (await (await socks5Connect(slow, part)).rest()).length);
  expect(total(sizes)).toBe(2 * SPEED);
  expect(performance.now() - began).toBeGreaterThan(1200);

  const from = (localAddress) => send(firstFlight(KEYS.lone, echo), undefined, { localAddress });
  expect(await isAnswered(await from('127.0.0.2'))).toBe(true);
  expect(await times(MANY, async () => isAnswered(await from('127.0.0.3')))).not.toContain(true);
}

/** Clients at many addresses. `ports` sends a datagram from each, and gives the port that the target sees it from. */
async function udpClients({ engine }) {
  const target = await udpPeer();
  const clients = await times(12, async (i) => ({
    peer: await udpPeer(`127.0.0.${10 + i}`),
    seal: datagramSealer(KEYS.new),
  }));
  return async function ports() {
    const seen = [];
    for (const { peer, seal } of clients) {
      peer.send(seal(target, 'ping'), engine.address('ss'));
      const packet = await target.next(WAIT_MS);
      target.send('pong', packet);
      await peer.next(WAIT_MS);
      seen.push(packet.port);
    }
    return seen;
  };
}

async function reloads({ engine, lines, seats, echo, expectAllServe, expectSilence }) {
  const added = keyOf('aes-256-gcm', 'added');
  const at = await closedPort();
  const second = { ...SERVER, listen: text(at), keys: [{ id: 'added', ...added }] };
  await engine.reload(configOf({ second }));
  hangUp(await expectAllServe(added, at));

  // The port has to be closed and opened with other options, and then put back when the next one fails.
  const changed = {
    ...second,
    socket: { keepAlive: '30s' },
    keys: [{ id: 'other', ...keyOf('aes-256-gcm', 'other') }],
  };
  const taken = { ...second, listen: text(echo) };
  await expect(engine.reload(configOf({ second: changed, taken }))).rejects.toThrow('another program uses that port');
  hangUp(await expectAllServe(added, at));

  // One worker refuses what the others take.
  seats[1].ask = function (call, ...args) {
    if (call !== 'prepare') return Object.getPrototypeOf(this).ask.call(this, call, ...args);
    delete this.ask;
    return this.ask(call, { config: { default: 'nowhere' } }, new Set());
  };
  await expect(engine.reload(configOf({ second: changed }))).rejects.toMatchObject({ path: ['default'] });
  const open = await expectAllServe(added, at);

  await engine.reload(configOf({ second: changed }));
  await Promise.all(open.map((peer) => peer.rest()));
  await expectSilence(() => firstFlight(added, echo), at);
  hangUp(await expectAllServe(changed.keys[0], at));

  await engine.reload(configOf({ dns: { type: 'dns', listen: '127.0.0.1:0', servers: [text(at)] } }));
  expect(lines('one worker serves this inbound')).toMatchObject([{ inbound: 'dns', cause: 'a dns inbound' }]);
  await expect(tcpClient(at)).rejects.toThrow('ECONNREFUSED');
}

async function liveKeys({ engine, echo, lines, expectAllServe, expectSilence }) {
  await engine.amend({}, { own: { ...SERVER, keys: [], keyGroup: 'own' } });
  const at = engine.address('own');
  const weak = { ...LIVE, password: 'a' };
  await engine.changeKeys(new Map([['weak', weak]]));
  const open = await expectAllServe(weak, at);
  expect(await engine.gatherUsage()).toEqual(new Map([['weak', { up: 5 * MANY, down: 5 * MANY }]]));
  expect(engine.crew.log.lines.filter(({ key }) => key === 'weak')).toHaveLength(1);

  await engine.changeKeys(
    new Map([
      ['weak', undefined],
      ['live', LIVE],
    ]),
  );
  await Promise.all(open.map((peer) => peer.rest()));
  await expectSilence(() => firstFlight(weak, echo), at);
  expect(lines('a worker has died, and will be replaced')).toEqual([]);
}

async function death(pool, udpPorts) {
  const { engine, seats, lines, each, expectAllServe } = pool;
  const opened = async () => total((await engine.measure()).totals.map(({ opened }) => opened));
  const [portsBefore, mappings] = [await udpPorts(), await each(({ mappingsAdded }) => mappingsAdded)];
  const acceptedBy = async () => (await each(({ totals }) => total(totals.map(({ opened }) => opened))))[1];
  const before = await acceptedBy();
  const peers = await expectAllServe(LIVE, engine.address('own'));
  const [held, openedBefore] = [(await acceptedBy()) - before, await opened()];

  await seats[0].thread.terminate();
  const cut = () => peers.filter(({ state }) => state !== 'open').map(({ state }) => state);
  await eventually(() => expect(cut()).toEqual(Array(held).fill('ECONNRESET')), WAIT_MS);
  await eventually(() => expect(lines('a worker has been replaced')).toMatchObject([{ worker: 1 }]), WAIT_MS);
  expect(cut()).toHaveLength(held);
  expect(await opened()).toBe(openedBefore);
  expect((await engine.gatherUsage()).get('live')).toEqual({ up: 5 * MANY, down: 5 * MANY });

  // Only the dead worker's clients need new mappings, and its successor makes them.
  const portsAfter = await udpPorts();
  expect(await each(({ mappingsAdded }) => mappingsAdded)).toEqual(mappings);
  expect(portsAfter.filter((port, i) => port === portsBefore[i]).length).toBeGreaterThanOrEqual(12 - mappings[1]);
  hangUp([...peers, ...(await expectAllServe(LIVE, engine.address('own')))]);
}

function pacingThreads() {
  const nameOf = (task) => readFile(`/proc/self/task/${task}/comm`, 'latin1').catch(() => '');
  return Promise.all(readdirSync('/proc/self/task').map(nameOf)).then(
    (names) => names.filter((name) => name === 'winnow-pacer\n').length,
  );
}

/** The last worker dies while it paces a session, and no successor ever starts. */
async function crashLoop({ engine, seats: [, seat], echo, lines, send, isAnswered }, udpPorts) {
  const { method, password } = KEYS.old;
  const paced = [];
  while ((await seat.ask('measure')).sessions === 0) {
    const client = await startClient(engine.address('ss'), { method, password, shape: 'constant:100kbit' });
    paced.unshift(await socks5Connect(client.address('proxy'), echo));
    paced[0].write('x');
    await paced[0].read(1);
  }
  const before = await pacingThreads();
  seat.start = () => Promise.reject(new Error('no memory'));
  await seat.thread.terminate();
  await paced[0].rest();
  await eventually(async () => expect(await pacingThreads()).toBe(before - 1), WAIT_MS);

  const waits = () => lines('a worker has died, and will be replaced').filter(({ worker }) => worker === seat.place);
  await eventually(
    () =>
      expect(
        waits()
          .slice(0, 3)
          .map(({ waitMs }) => waitMs),
      ).toEqual([0, 250, 1000]),
    WAIT_MS,
  );
  expect(await udpPorts()).toHaveLength(12);
  expect(await times(MANY, async () => isAnswered(await send(firstFlight(KEYS.old, echo))))).not.toContain(false);
}

/** Another listener of this user, which asks to share the port, is dealt nothing. */
async function latecomer({ engine, expectAllServe }) {
  const fd = withListening(engine.address('ss'), {}, true, (opened) => opened);
  try {
    hangUp(await expectAllServe(KEYS.old));
    expect(calls.accept(fd, endpoint)).toBe(WOULD_BLOCK);
  } finally {
    calls.close(fd, 0);
  }
}

async function drain({ engine, echo, send, isAnswered }) {
  const at = engine.address('ss');
  const peers = await times(MANY, () => send(firstFlight(KEYS.old, echo)));
  expect(await Promise.all(peers.map(isAnswered))).not.toContain(false);
  const stopped = engine.stop(10 * WAIT_MS);
  await eventually(() => expect(tcpClient(at)).rejects.toThrow('ECONNREFUSED'), WAIT_MS);
  expect(new Set(peers.map(({ state }) => state))).toEqual(new Set(['open']));
  for (const peer of peers) peer.socket.end();
  await Promise.all(peers.map((peer) => peer.rest()));
  expect(new Set(peers.map(({ state }) => state))).toEqual(new Set(['end']));
  await engine.stop();
  await stopped;
}

/** Carriers whose secrets are made on first use have to find the same ones in every worker. */
async function keptSecrets({ engine, lines, each, echo }) {
  const { method, password } = KEYS.old;
  await engine.reload(configOf({ tls: { ...SS, network: 'tcp', carriers: [{ type: 'tls', selfSigned: true }] } }));
  const notes = lines('clients have to pin the self-signed certificate');
  expect(notes).toHaveLength(1);
  const client = await startClient(engine.address('tls'), {
    method,
    password,
    carriers: [{ type: 'tls', pin: notes[0].pin }],
  });
  const opened = () => each(({ totals }) => total(totals.map(({ opened }) => opened)));
  for (const before = await opened(); (await opened()).some((count, worker) => count === before[worker]); ) {
    const peer = await socks5Connect(client.address('proxy'), echo);
    peer.write('x');
    await peer.read(1);
  }
}

// One pool for all, since threads are slow to start.
test.runIf(dataPath.name === 'native')('three workers act as one server', { timeout: 180_000 }, async () => {
  const pool = await startPool();
  await replays(pool);
  await limits(pool);
  await latecomer(pool);
  await keptSecrets(pool);

  const udpPorts = await udpClients(pool);
  const ports = await udpPorts();
  expect(Math.min(...(await pool.each(({ mappingsAdded }) => mappingsAdded)))).toBeGreaterThan(0);
  await reloads(pool);
  expect(await udpPorts()).toEqual(ports);

  await liveKeys(pool);
  await death(pool, udpPorts);
  await crashLoop(pool, udpPorts);
  await drain(pool);
});

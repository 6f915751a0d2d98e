// What many keys on one port cost, beside outline-ss-server: a first connection, junk, and the delay under a flood.
// `--write` puts the figures into docs/many-keys.md, which also describes the method.
import { randomBytes } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { dataPath } from '../src/net/core.ts';
import { draftKey } from '../src/operator/keys.ts';
import { openStore } from '../src/operator/store/open.ts';
import { sealSalted } from '../src/protocols/shadowsocks/datagrams.ts';
import { writeRequest } from '../src/protocols/shadowsocks/openings.ts';
import { parseSecret } from '../src/protocols/shadowsocks/secret.ts';
import { nextAddress, requireNamespace, startListener, TARGET } from '../test/peers/process.ts';
import { keyFor, servers } from '../test/peers/shadowsocks.ts';
import { figure, inTurn, median, table } from './report.ts';
import { cpuSeconds } from './usage.ts';

const WINNOW = fileURLToPath(new URL('../bin/winnow.js', import.meta.url));
const PAGE = new URL('../docs/many-keys.md', import.meta.url);
/** Each of winnow's methods, and the one that Outline runs beside it. */
const METHODS = {
  'aes-256-gcm': 'aes-256-gcm',
  'chacha20-ietf-poly1305': 'chacha20-ietf-poly1305',
  '2022-blake3-aes-256-gcm': 'aes-256-gcm',
};
const SIZES = [1000, 10_000];
const NAMES = ['winnow', 'outline'];
/** The target for a first connection, as a ratio. */
const AIM = 3;
const WARM_UP_CONNECTIONS = 200;
const FIRST_CONNECTIONS = 61;
/** So that each first connection meets idle processors, whichever server had the turn before. */
const PAUSE_MS = 3;
const JUNK = { rounds: 3, ms: 150, atOnce: 8 };
const FLOOD = { method: 'chacha20-ietf-poly1305', ms: 2000, streams: 64, datagramsEvery10Ms: 20 };
const PATIENCE_MS = 2000;
const HOME = '127.0.0.2';

const scratch = Buffer.alloc(70_000);
const ping = Buffer.from('ping');
const secretOf = ({ method, password }) => parseSecret(method, password);
const ratio = (a, b) => `${figure(a / b)}x`;
let addressesTaken = 0;
const newAddress = () => `127.1.${++addressesTaken >> 8}.${addressesTaken & 255}`;

async function startWinnow(keys) {
  const address = nextAddress();
  const folder = mkdtempSync(join(work, 'data-'));
  const store = await openStore({ folder, log: console });
  const empty = await store.dump();
  // Ids of one length sort alike as text and as numbers.
  const stored = keys.map((key, at) => draftKey(empty.settings, { ...key, id: `${1e6 + at}`, port: address.port }));
  await store.load({ ...empty, keys: stored });
  await store.close();
  const flags = ['--workers', 1, '--listen', `${address.host}:${address.port}`, '--host', address.host];
  return startListener(process.execPath, address, () => [
    WINNOW,
    'serve',
    ...flags,
    '--data',
    folder,
    '--allow-private',
  ]);
}

async function start(name, method, size) {
  const keys = Array.from({ length: size }, (_, at) => keyFor(method, `user ${at}`));
  const server = await (name === 'winnow' ? startWinnow : servers.outline)(keys);
  // Both servers try unused keys last, in the order that they were given.
  return { ...server, homeKey: keys[0], lastKey: () => (size === 1 ? keys[0] : keys.pop()) };
}

const dial = ({ host, port }, localAddress) => connect({ host, port, localAddress, noDelay: true });

/** The milliseconds until `socket` emits `event`, or Infinity. */
async function timeUntil(socket, event) {
  const startedAt = performance.now();
  try {
    await once(socket, event, { signal: AbortSignal.timeout(PATIENCE_MS) });
    return performance.now() - startedAt;
  } catch (error) {
    if (error.name !== 'AbortError') throw error;
    return Number.POSITIVE_INFINITY;
  }
}

function request(server, key, from) {
  const secret = secretOf(key);
  const { end } = writeRequest(secret, [], { salt: randomBytes(secret.method.keyBytes), target, data: ping }, scratch);
  const socket = dial(server, from);
  socket.write(Buffer.from(scratch.subarray(0, end)));
  return socket;
}

/** From the dial to the first byte of the target's answer, which only a valid request brings. */
async function timeConnection(server, key, from) {
  const socket = request(server, key, from);
  const ms = await timeUntil(socket, 'data');
  socket.destroy();
  return ms;
}

/** Each sender waits for the server to close, which it does once it has tried every key and read the end. */
async function sendJunk(server, atOnce, ms) {
  const end = performance.now() + ms;
  let count = 0;
  async function sender() {
    const from = newAddress();
    for (; performance.now() < end; count++) await once(dial(server, from).end(randomBytes(100)).resume(), 'close');
  }
  await Promise.all(Array.from({ length: atOnce }, sender));
  return count;
}

/** Returns each server's junk handshakes per CPU second. */
async function measureJunk(pair) {
  const samples = Object.fromEntries(NAMES.map((name) => [name, []]));
  for (const name of inTurn(NAMES, JUNK.rounds)) {
    const before = cpuSeconds(pair[name].pid);
    const count = await sendJunk(pair[name], JUNK.atOnce, JUNK.ms);
    samples[name].push(count / (cpuSeconds(pair[name].pid) - before));
  }
  return NAMES.map((name) => median(samples[name]));
}

/** Returns each server's median. */
async function measureFirst(contenders) {
  const samples = new Map(contenders.map((server) => [server, []]));
  for (const server of inTurn(contenders, FIRST_CONNECTIONS)) {
    await sleep(PAUSE_MS);
    const ms = await timeConnection(server, server.lastKey(), newAddress());
    if (!Number.isFinite(ms)) throw new Error(`a server did not answer a valid request:\n${server.output()}`);
    samples.get(server).push(ms);
  }
  return [...samples.values()].map(median);
}

async function startWarmPair(method, size) {
  const [winnow, outline] = await Promise.all([start('winnow', method, size), start('outline', METHODS[method], size)]);
  for (const server of inTurn([winnow, outline], WARM_UP_CONNECTIONS))
    await timeConnection(server, server.homeKey, HOME);
  for (const server of [winnow, outline]) await sendJunk(server, JUNK.atOnce, JUNK.ms);
  return { winnow, outline };
}

const stopPair = (pair) => Promise.all(NAMES.map((name) => pair[name].stop()));

/** Returns each kind of user's delays over `ms`. */
async function sampleUsers(server, ms, meanwhile) {
  const stream = request(server, server.homeKey, HOME);
  await once(stream, 'data');
  const targetSide = newestAtTarget;
  const packets = createSocket('udp4');
  await once(packets.bind(0, HOME), 'listening');
  const users = {
    'Established, a message down': () => targetSide.write(ping) && timeUntil(stream, 'data'),
    'Established, a UDP round trip'() {
      const sealed = sealSalted(secretOf(server.homeKey), target, ping, scratch, new Set());
      packets.send(Buffer.from(sealed), server.port, server.host);
      return timeUntil(packets, 'message');
    },
    'Known address, a connection': () => timeConnection(server, server.homeKey, HOME),
    'New address, a connection': () => timeConnection(server, server.lastKey(), newAddress()),
  };
  await users['Established, a UDP round trip']();
  const end = performance.now() + ms;
  async function sample([title, probe]) {
    const delays = [];
    for (; performance.now() < end; await sleep(5)) delays.push(await probe());
    return [title, delays];
  }
  const [delays] = await Promise.all([Promise.all(Object.entries(users).map(sample)), meanwhile()]);
  stream.destroy();
  packets.close();
  return Object.fromEntries(delays);
}

async function flood(server) {
  const packets = createSocket('udp4');
  await once(packets.bind(0, newAddress()), 'listening');
  const timer = setInterval(() => {
    for (let i = 0; i < FLOOD.datagramsEvery10Ms; i++) packets.send(randomBytes(100), server.port, server.host);
  }, 10);
  await sendJunk(server, FLOOD.streams, FLOOD.ms);
  clearInterval(timer);
  packets.close();
}

function spread(delays) {
  const show = (ms) => (Number.isFinite(ms) ? figure(ms) : `over ${PATIENCE_MS}`);
  return `${show(median(delays))} / ${show(delays.toSorted((a, b) => a - b)[Math.floor(0.99 * delays.length)])}`;
}

/** Each server is stopped after its turn, or its backlog would weigh on the next. */
async function measureFlood(pair) {
  const columns = [];
  for (const name of NAMES) {
    columns.push(await sampleUsers(pair[name], FLOOD.ms, () => flood(pair[name])));
    await pair[name].stop();
  }
  const rows = Object.keys(columns[0]).map((title) => [title, ...columns.map((column) => spread(column[title]))]);
  return table([['Under the flood, ms: median / 99th percentile', ...NAMES], ...rows]);
}

const { values: options } = parseArgs({ options: { write: { type: 'boolean' }, only: { type: 'string' } } });
const cases = Object.keys(METHODS)
  .flatMap((method) => SIZES.map((size) => ({ method, size })))
  .filter(({ method, size }) => !options.only || options.only.split(',').includes(`${method}:${size}`));
if (cases.length === 0) throw new Error('--only takes cases such as aes-256-gcm:1000,chacha20-ietf-poly1305:10000');
if (options.only && options.write) throw new Error('--write needs every case: leave out --only');
requireNamespace();
const work = mkdtempSync(join(tmpdir(), 'winnow-bench-'));
process.on('exit', () => rmSync(work, { recursive: true, force: true }));

let newestAtTarget = null;
const echo = createServer({ noDelay: true }, (socket) => {
  newestAtTarget = socket;
  socket.on('error', () => socket.destroy()).pipe(socket);
});
await once(echo.listen(0, TARGET.ipv4), 'listening');
const target = { host: TARGET.ipv4, port: echo.address().port };
const packetEcho = createSocket('udp4', (bytes, from) => packetEcho.send(bytes, from.port, from.address));
await once(packetEcho.bind(target.port, target.host), 'listening');

const firstRows = [['First connection, ms', 'Keys', ...NAMES, 'Ratio']];
const fixedRows = [['The same with one key, ms', 'Beside', ...NAMES, 'Ceiling']];
const keyRows = [['Each further key, µs', 'Keys', ...NAMES, 'Ratio', `Left for ${AIM}x`]];
const junkRows = [['Junk handshakes per CPU second', 'Keys', ...NAMES, 'Ratio']];
let floodTable = '';
for (const { method, size } of cases) {
  const single = await startWarmPair(method, 1);
  const pair = await startWarmPair(method, size);
  const [ourJunk, theirJunk] = await measureJunk(pair);
  const [ours, theirs, ourFixed, theirFixed] = await measureFirst([pair, single].flatMap(Object.values));
  await stopPair(single);
  const label = [method, size.toLocaleString('en')];
  console.error(`${label.join(', ')} keys: measured at ${figure(performance.now() / 1000)} s`);
  firstRows.push([...label, figure(ours), figure(theirs), ratio(theirs, ours)]);
  fixedRows.push([...label, figure(ourFixed), figure(theirFixed), ratio(theirs, ourFixed)]);
  const searches = [ours - ourFixed, theirs - theirFixed, theirs / AIM - ourFixed];
  const [ourKey, theirKey, left] = searches.map((ms) => (1000 * ms) / size);
  keyRows.push([...label, figure(ourKey), figure(theirKey), ratio(theirKey, ourKey), figure(left)]);
  junkRows.push([...label, ourJunk.toFixed(0), theirJunk.toFixed(0), ratio(ourJunk, theirJunk)]);
  if (method === FLOOD.method && size === SIZES.at(-1)) floodTable = await measureFlood(pair);
  else await stopPair(pair);
}
echo.close();
packetEcho.close();

const setting = `${cpus().length} x ${cpus()[0].model}, Node.js ${process.versions.node}, the ${dataPath.name} data path.`;
const report = [setting, ...[firstRows, fixedRows, keyRows, junkRows].map(table), floodTable].join('\n\n');
console.log(report);
if (options.write) {
  const block = /(?<=<!-- figures -->\n)[\s\S]*(?=<!-- \/figures -->)/;
  const page = readFileSync(PAGE, 'utf8');
  if (!block.test(page)) throw new Error('docs/many-keys.md has lost the marks around its figures');
  writeFileSync(
    PAGE,
    page.replace(block, () => `\n${report}\n\n`),
  );
}

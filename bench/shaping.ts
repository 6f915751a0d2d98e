// What shapes cost and how they answer, between real `winnow serve` and `winnow connect` processes.
// Usage: npm run bench:shaping -- [PART…]
import { setTimeout as sleep } from 'node:timers/promises';
import { parseShape, topRate } from '../src/shaping/shape.ts';
import { requireNamespace } from '../test/peers/process.ts';
import { figure, median, table } from './report.ts';
import { browse, PAGES } from './shaping/browsing.ts';
import { LOOPBACK, startSlowPath } from './shaping/path.ts';
import { roundTripMs, startTunnel } from './shaping/tunnel.ts';
import { cpuSeconds } from './usage.ts';

const CONSTANT = 'constant:16mbit';
const SHAPES = ['mux', 'pad', CONSTANT];
const WAYS = ['up', 'down'];
const WARM_UP_MS = 1500;
/** The compiler's threads count as CPU time, and at a low rate they need this long. */
const COMPILING_MS = 5000;
const SAMPLE_MS = 3000;
const SMALL_BYTES = 1000;
const REQUEST_GAP_MS = 47;

const percent = (ratio) => `${(100 * ratio).toFixed(1)}%`;
const mbit = (bytesASecond) => figure((8 * bytesASecond) / 1e6);

function judged(text, holds) {
  if (!holds) process.exitCode = 1;
  return holds ? text : `${text} MISSED`;
}

async function using(starting, work) {
  const thing = await starting;
  try {
    return await work(thing);
  } finally {
    await thing.stop();
  }
}

/** What grew by how much a second during `work`: bytes on the wire, payload, and each end's CPU time. */
async function ratesDuring(tunnel, work) {
  async function read() {
    const wire = await tunnel.wire();
    const cpu = { client: cpuSeconds(tunnel.client.pid), server: cpuSeconds(tunnel.server.pid) };
    return { at: performance.now(), wire, payload: { ...tunnel.payload }, cpu };
  }
  const before = await read();
  const result = await work();
  const after = await read();
  const seconds = (after.at - before.at) / 1000;
  const rates = (name) =>
    Object.fromEntries(Object.entries(after[name]).map(([key, value]) => [key, (value - before[name][key]) / seconds]));
  return { wire: rates('wire'), payload: rates('payload'), cpu: rates('cpu'), result };
}

/** A constant shape, idle and then saturated both ways. */
async function steady(shape, mostCpu) {
  const rows = [[shape, 'Rate up', 'Rate down', 'Payload up', 'Payload down', 'Client CPU', 'Server CPU']];
  await using(startTunnel(shape), async (tunnel) => {
    for (const isBusy of [false, true]) {
      if (isBusy) {
        (await tunnel.open()).download();
        (await tunnel.open()).upload();
      }
      await sleep(COMPILING_MS);
      const { wire, payload, cpu } = await ratesDuring(tunnel, () => sleep(SAMPLE_MS));
      const held = WAYS.map((way) => wire[way] / topRate(parseShape(shape)[way]));
      const shares = WAYS.map((way) => payload[way] / wire[way]);
      rows.push([
        isBusy ? 'saturated' : 'idle',
        ...held.map((ratio) => judged(percent(ratio), Math.abs(ratio - 1) <= 0.02)),
        ...shares.map((share) => (isBusy ? judged(percent(share), share >= 0.9) : '')),
        ...[cpu.client, cpu.server].map((cores) => judged(percent(cores), cores < mostCpu)),
      ]);
    }
  });
  return rows;
}

/** The two shapes browse at the same time, each through a tunnel of its own. */
async function adaptive(path) {
  const top = topRate(parseShape('adaptive').down);
  const [fixed, moving] = await using(startTunnel(`constant:${(8 * top) / 1e6}mbit`, path), (one) =>
    using(startTunnel('adaptive', path), async (other) => {
      await sleep(WARM_UP_MS);
      return Promise.all([one, other].map((tunnel) => ratesDuring(tunnel, () => browse(tunnel))));
    }),
  );
  const rows = [[path.name, 'constant', 'adaptive', 'Ratio']];
  for (const [at, { kB }] of PAGES.entries()) {
    const [a, b] = [fixed.result[at], moving.result[at]];
    rows.push([`page of ${kB} kB, ms`, a.toFixed(0), b.toFixed(0), judged(figure(b / a), b <= 2 * a)]);
  }
  for (const way of WAYS) {
    const [a, b] = [fixed.wire[way], moving.wire[way]];
    rows.push([`sent ${way}, Mbit/s`, mbit(a), mbit(b), judged(figure(b / a), b <= a / 4)]);
  }
  return rows;
}

/** Each request has a new connection, and is timed from before the SOCKS handshake. They overlap if they are slow. */
async function smallRequests(tunnel, forMs) {
  async function ask() {
    const since = performance.now();
    const { fetch, socket } = await tunnel.open();
    await fetch(SMALL_BYTES);
    socket.end();
    return performance.now() - since;
  }
  const asked = [];
  for (; asked.length < forMs / REQUEST_GAP_MS; await sleep(REQUEST_GAP_MS)) asked.push(ask());
  return (await Promise.all(asked)).sort((a, b) => a - b);
}

async function latency(path, forMs) {
  const bound = 3 * (await roundTripMs(path)) + 50;
  const rows = [
    [`${path.name}: ${bound.toFixed(0)} ms allowed`, 'Download, Mbit/s', 'Median', '95%', 'Most', 'Within'],
  ];
  for (const shape of SHAPES) {
    await using(startTunnel(shape, path), async (tunnel) => {
      (await tunnel.open()).download();
      await sleep(forMs / 2);
      const { payload, result: times } = await ratesDuring(tunnel, () => smallRequests(tunnel, forMs));
      const high = times[Math.floor(0.95 * times.length)];
      const within = percent(times.filter((ms) => ms <= bound).length / times.length);
      const figures = [figure(median(times)), judged(figure(high), high <= bound), figure(times.at(-1))];
      rows.push([shape, mbit(payload.down), ...figures, within]);
    });
  }
  return rows;
}

/** A download alone, and then beside streams whose readers have stopped. */
async function stalled() {
  const rows = [['Download, Mbit/s', 'Alone', 'Beside 8 stalled', 'Ratio']];
  for (const shape of ['mux', 'pad', 'constant:16mbit/500mbit']) {
    await using(startTunnel(shape), async (tunnel) => {
      async function speed() {
        const { download, socket } = await tunnel.open();
        download();
        await sleep(WARM_UP_MS);
        const { payload } = await ratesDuring(tunnel, () => sleep(WARM_UP_MS));
        socket.resetAndDestroy();
        return payload.down;
      }
      const alone = await speed();
      for (let i = 0; i < 8; i++) {
        const { download, socket } = await tunnel.open();
        socket.pause();
        download();
      }
      const beside = await speed();
      rows.push([shape, mbit(alone), mbit(beside), judged(figure(beside / alone), beside >= 0.75 * alone)]);
    });
  }
  return rows;
}

const PARTS = {
  constant: () => steady(CONSTANT, 0.15),
  fast: () => steady('constant:16mbit/500mbit', Infinity),
  adaptive: () => using(startSlowPath({ roundTripMs: 40, lossPercent: 0 }), adaptive),
  latency: () => latency(LOOPBACK, SAMPLE_MS),
  lossy: () => using(startSlowPath({ roundTripMs: 100, lossPercent: 1 }), (path) => latency(path, 8000)),
  stalled,
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS);
const unknown = names.find((name) => !Object.hasOwn(PARTS, name));
if (unknown) {
  console.error(`there is no part "${unknown}": choose among ${Object.keys(PARTS).join(', ')}`);
  process.exit(2);
}
requireNamespace();
for (const name of names) console.log(`${table(await PARTS[name]())}\n`);

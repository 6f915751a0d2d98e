// How much of a datagram link's rate real packets can use. They arrive at random (Poisson), in both directions at once,
// with sizes uniform up to the largest slot. Load is their UDP payload over that of the link.
import { randomBytes } from 'node:crypto';
import dgram from 'node:dgram';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { parseRate } from '../src/base/units.ts';
import { formatAddress } from '../src/net/address.ts';
import { nextAddress, requireNamespace, startListener } from '../test/peers/process.ts';
import { figure, table } from './report.ts';
import { cpuSeconds } from './usage.ts';

const WINNOW = fileURLToPath(new URL('../bin/winnow.js', import.meta.url));
const KEY = { method: '2022-blake3-aes-256-gcm', password: randomBytes(32).toString('base64') };
/** One size, and ditto's three even steps. */
const PATTERNS = [[1400], [467, 933, 1400]];
const LOADS = [0, 0.7, 0.8, 0.9];
const TARGET = { load: 0.8, loss: 0.01 };
/** The least holds the time at which it was sent. */
const [LEAST_BYTES, MOST_BYTES] = [8, 1400];
const DRAIN_MS = 500;

const { values: flags } = parseArgs({
  options: { rate: { type: 'string', default: '16mbit' }, seconds: { type: 'string', default: '10' } },
});
const [rate, seconds] = [parseRate(flags.rate), Number(flags.seconds)];

function run(address, configIn) {
  return startListener(process.execPath, address, (folder) => {
    writeFileSync(join(folder, 'winnow.json'), JSON.stringify(configIn(folder)));
    return [WINNOW, 'run', join(folder, 'winnow.json'), '--data', join(folder, 'state')];
  });
}

async function startLink(sizes) {
  const [entry, middle, target] = [nextAddress(), nextAddress(), nextAddress()];
  const keys = [{ id: 'bench', ...KEY }];
  const server = await run(middle, () => ({
    inbounds: { ss: { type: 'shadowsocks', listen: formatAddress(middle), allowPrivate: true, keys } },
  }));
  const client = await run(entry, (folder) => {
    const datagramShape = join(folder, 'profile.json');
    writeFileSync(datagramShape, JSON.stringify({ mode: 'constant', rate: flags.rate, sizes }));
    return {
      inbounds: { entry: { type: 'tunnel', listen: formatAddress(entry), target: formatAddress(target) } },
      outbounds: { link: { type: 'shadowsocks', server: formatAddress(middle), ...KEY, datagramShape } },
      default: 'link',
    };
  });
  const [near, far] = [0, 1].map(() => dgram.createSocket({ type: 'udp4', recvBufferSize: 1 << 22 }));
  await once(far.bind(target.port, target.host), 'listening');
  near.send('open', entry.port, entry.host);
  const [, from] = await once(far, 'message', { signal: AbortSignal.timeout(10_000) });
  return {
    ends: [client, server],
    up: [near, entry, far],
    down: [far, { host: from.address, port: from.port }, near],
    async stop() {
      for (const socket of [near, far]) socket.close();
      await Promise.all([client.stop(), server.stop()]);
    },
  };
}

async function offer([from, to, receiver], load) {
  const delays = [];
  const receive = (bytes) => delays.push(performance.now() - bytes.readDoubleBE());
  receiver.on('message', receive);
  const meanGapMs = (1000 * (LEAST_BYTES + MOST_BYTES)) / 2 / (load * rate);
  const gap = () => -meanGapMs * Math.log(Math.random());
  const end = performance.now() + 1000 * seconds;
  let [sent, bytes] = [0, 0];
  for (let due = performance.now() + gap(); performance.now() < end; await sleep(1)) {
    for (; due <= performance.now(); due += gap()) {
      const packet = Buffer.alloc(LEAST_BYTES + Math.floor(Math.random() * (MOST_BYTES - LEAST_BYTES + 1)));
      packet.writeDoubleBE(performance.now());
      from.send(packet, to.port, to.host);
      sent++;
      bytes += packet.length;
    }
  }
  await sleep(DRAIN_MS);
  receiver.off('message', receive);
  return { sent, bytes, delays };
}

requireNamespace();
const percent = (ratio) => `${(100 * ratio).toFixed(1)}%`;
const rows = [['Sizes', 'Load', 'Lost up', 'Lost down', 'Median ms', '99th ms', 'Client CPU', 'Server CPU']];
for (const sizes of PATTERNS) {
  const link = await startLink(sizes);
  for (const load of LOADS) {
    const before = link.ends.map(({ pid }) => cpuSeconds(pid));
    const ways = await Promise.all([offer(link.up, load), offer(link.down, load)]);
    const cpu = link.ends.map(({ pid }, end) => percent((cpuSeconds(pid) - before[end]) / (seconds + DRAIN_MS / 1000)));
    const losses = ways.map(({ sent, delays }) => 1 - delays.length / sent);
    const isMissed = load === TARGET.load && Math.max(...losses) >= TARGET.loss;
    if (isMissed) process.exitCode = 1;
    const delays = ways.flatMap((way) => way.delays).sort((a, b) => a - b);
    const results = () => [
      ...losses.map(percent),
      ...[0.5, 0.99].map((at) => figure(delays[Math.floor(at * delays.length)])),
    ];
    const offered = percent((ways[0].bytes + ways[1].bytes) / 2 / seconds / rate);
    rows.push([
      sizes.join(' '),
      `${offered}${isMissed ? ' MISSED' : ''}`,
      ...(load ? results() : ['', '', '', '']),
      ...cpu,
    ]);
  }
  await link.stop();
}
console.log(table(rows));

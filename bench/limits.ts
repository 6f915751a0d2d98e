// How close a speed limit comes to its setting, and how evenly its connections share it.
import dgram from 'node:dgram';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { parseRate } from '../src/base/units.ts';
import { nextAddress, requireNamespace, startListener } from '../test/peers/process.ts';
import { table } from './report.ts';

const WINNOW = fileURLToPath(new URL('../bin/winnow.js', import.meta.url));
const WARM_UP_MS = 1500;
const SAMPLE_MS = 5000;
const TOLERANCE = 0.05;
const BLOCK = Buffer.alloc(256 * 1024);
const DATAGRAM = Buffer.alloc(1200);
const UDP_TICK_MS = 5;

const CASES = [
  { speed: '128kbit', way: 'down', tcp: 1, udp: 0 },
  { speed: '10mbit', way: 'down', tcp: 1, udp: 0 },
  { speed: '10mbit', way: 'up', tcp: 8, udp: 0 },
  { speed: '10mbit', way: 'down', tcp: 100, udp: 0 },
  { speed: '10mbit', way: 'up', tcp: 0, udp: 1 },
  { speed: '10mbit', way: 'down', tcp: 3, udp: 1 },
  { speed: '500mbit', way: 'down', tcp: 4, udp: 0 },
];

async function measure({ speed, way, tcp, udp }) {
  const [entry, target] = [nextAddress(), nextAddress()];
  const rate = parseRate(speed);
  const received = new Map();
  const cleanUps = [];
  const count = (flow, bytes) => received.set(flow, (received.get(flow) ?? 0) + bytes.length);

  function stream(socket, sends) {
    cleanUps.push(() => socket.destroy());
    socket.on('error', () => {});
    const fill = () => socket.write(BLOCK, (error) => error || setImmediate(fill));
    if (sends) fill();
    else socket.on('data', (bytes) => count(socket, bytes));
  }

  /** Offers half as much again as the limit. */
  function spray(socket, { port }) {
    const since = performance.now();
    let sent = 0;
    const timer = setInterval(() => {
      const due = (1.5 * rate * (performance.now() - since)) / 1000;
      for (; sent < due; sent += DATAGRAM.length) socket.send(DATAGRAM, port, target.host);
    }, UDP_TICK_MS);
    cleanUps.unshift(() => clearInterval(timer));
  }

  const server = net.createServer((socket) => stream(socket, way === 'down')).listen(target);
  const far = dgram.createSocket('udp4').bind(target.port, target.host);
  far.on('message', (bytes, from) => (way === 'up' ? count(from.port, bytes) : spray(far, from)));
  await Promise.all([once(server, 'listening'), once(far, 'listening')]);

  const winnow = await startListener(process.execPath, entry, (folder) => {
    const [listen, to] = [entry, target].map(({ host, port }) => `${host}:${port}`);
    const config = { inbounds: { limited: { type: 'tunnel', listen, target: to, limits: { speed } } } };
    writeFileSync(join(folder, 'winnow.json'), JSON.stringify(config));
    return [WINNOW, 'run', join(folder, 'winnow.json'), '--data', join(folder, 'state')];
  });
  for (let i = 0; i < tcp; i++) stream(net.connect(entry), way === 'up');
  for (let i = 0; i < udp; i++) {
    const near = dgram.createSocket('udp4').on('message', (bytes) => count(near, bytes));
    cleanUps.push(() => near.close());
    if (way === 'up') spray(near, entry);
    else near.send('start', entry.port, entry.host);
  }

  await sleep(WARM_UP_MS);
  received.clear();
  const since = performance.now();
  await sleep(SAMPLE_MS);
  const seconds = (performance.now() - since) / 1000;
  // A flow that got nothing is not in the map.
  const parts = [...received.values(), ...Array(tcp + udp - received.size).fill(0)];
  for (const cleanUp of cleanUps) cleanUp();
  server.close();
  far.close();
  await winnow.stop();

  const total = parts.reduce((sum, part) => sum + part, 0);
  const shares = parts.map((part) => (part * parts.length) / total);
  return { ofSetting: total / seconds / rate, least: Math.min(...shares), most: Math.max(...shares) };
}

requireNamespace();
const percent = (ratio) => `${(100 * ratio).toFixed(1)}%`;
const rows = [['Setting', 'Way', 'TCP', 'UDP', 'Measured', 'Least share', 'Most share']];
for (const each of CASES) {
  const { ofSetting, least, most } = await measure(each);
  const holds = Math.abs(ofSetting - 1) <= TOLERANCE;
  if (!holds) process.exitCode = 1;
  const measured = `${percent(ofSetting)}${holds ? '' : ' MISSED'}`;
  rows.push([each.speed, each.way, String(each.tcp), String(each.udp), measured, percent(least), percent(most)]);
}
console.log(table(rows));

// What iperf3 gets through a tun inbound, and through a plain port of the same client. iperf3 at both ends, the client
// and the server all run on this machine, in the namespaces of the lab.
import { readFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { Command } from 'commander';
import { ADDRESS, startLab } from '../test/helpers/lab.ts';
import { figure, inTurn, median, table } from './report.ts';

const SECRET = { method: 'aes-256-gcm', password: 'a password for the benchmark' };
const PORT = 5201;
const TICKS_A_SECOND = 100;
const HOSTS = { 'tun, IPv4': ADDRESS.target.ipv4, 'tun, IPv6': ADDRESS.target.ipv6, port: '127.0.0.1' };
const DIRECTIONS = { up: [], down: ['--reverse'] };

const { quick, mtu } = new Command('npm run bench:tun --')
  .option('--quick', 'one short round, for tuning')
  .option('--mtu <bytes>', "the device's, in place of the default", Number)
  .parse()
  .opts();
const [rounds, seconds] = quick ? [1, 2] : [3, 5];

function cpuSeconds({ pid }) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'latin1').split(') ')[1].split(' ').slice(11, 13);
  return (Number(user) + Number(system)) / TICKS_A_SECOND;
}

async function run(lab, ns, config) {
  const winnow = lab.winnow(ns, ['run', lab.file(`${ns}.json`, config), '--data', `${lab.folder}/${ns}`]);
  await winnow.until(() => winnow.stderr.includes('running'));
  return winnow;
}

async function measure(lab, host, flags, winnows) {
  const target = await lab.listening('target', lab.spawn('target', ['iperf3', '--server', '--one-off']), PORT);
  const before = winnows.map(cpuSeconds);
  const { end } = JSON.parse(await lab.sh('router', `iperf3 --json -c ${host} -t ${seconds} ${flags.join(' ')}`));
  const { bytes, bits_per_second: rate } = end.sum_received;
  const costs = winnows.map((winnow, at) => (cpuSeconds(winnow) - before[at]) / (bytes / 1e9));
  await target.stop();
  return [rate / 1e9, ...costs];
}

const lab = await startLab();
try {
  const server = await run(lab, 'server', {
    inbounds: { main: { type: 'shadowsocks', listen: ':8388', keys: [{ id: 'a', ...SECRET }] } },
  });
  const client = await run(lab, 'router', {
    inbounds: {
      device: { type: 'tun', mtu, dns: false },
      port: { type: 'tunnel', listen: `127.0.0.1:${PORT}`, target: `${ADDRESS.target.ipv4}:${PORT}` },
    },
    outbounds: { home: { type: 'shadowsocks', server: `${ADDRESS.server.ipv4}:8388`, ...SECRET } },
    default: 'home',
  });

  const rows = [['Way', 'Gbit/s', 'To the port', "Client's CPU s/GB", "Server's CPU s/GB"]];
  const names = Object.keys(HOSTS);
  for (const [direction, flags] of Object.entries(DIRECTIONS)) {
    const samples = Object.fromEntries(names.map((name) => [name, []]));
    for (const name of inTurn(names, rounds)) {
      samples[name].push(await measure(lab, HOSTS[name], flags, [client, server]));
    }
    const medians = (name) => [0, 1, 2].map((column) => median(samples[name].map((sample) => sample[column])));
    for (const name of names) {
      const [rate, ...costs] = medians(name);
      rows.push([`${name}, ${direction}`, ...[rate, rate / medians('port')[0], ...costs].map(figure)]);
    }
  }
  console.log(`${cpus().length} × ${cpus()[0].model}, Node.js ${process.version}, ${SECRET.method}\n\n${table(rows)}`);
} finally {
  await lab.close();
}

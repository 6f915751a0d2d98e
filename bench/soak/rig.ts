// A `winnow serve`, and a `winnow run` that has a tunnel through it for each route.
import { spawn } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { adminClient } from '../../test/helpers/admin.ts';
import { nextAddress } from '../../test/peers/process.ts';
import { residentKiB } from '../usage.ts';

const WINNOW = fileURLToPath(new URL('../../bin/winnow.js', import.meta.url));
const PROBE = new URL('probe.js', import.meta.url).href;
const KEPT_LINES = 15;
const SERVER_WORKERS = process.env.WINNOW_DATA_PATH === 'portable' ? 1 : 2;

const text = ({ host, port }) => `${host}:${port}`;

const nameOfThread = (pid, thread) => readFileSync(`/proc/${pid}/task/${thread}/comm`, 'utf8').trim();

function start(name, workers, args, traffic) {
  const node = [process.execPath, '--expose-gc', '--import', PROBE, WINNOW];
  const child = spawn('setpriv', ['--pdeathsig', 'KILL', ...node, ...args, '--workers', `${workers}`]);
  const seen = { stdout: '', lines: [], reloads: 0, isListening: false, live: [] };
  child.stdout.on('data', (bytes) => (seen.stdout += bytes));
  createInterface(child.stderr).on('line', (line) => {
    if (line.startsWith('live bytes: ')) return seen.live.push(Number(line.split(': ')[1]));
    seen.lines = [...seen.lines.slice(-KEPT_LINES), line];
    seen.isListening ||= / info listening /.test(line);
    if (/ info reloaded /.test(line)) seen.reloads++;
    if (/^\S+ error |Warning: /.test(line)) traffic.fail(`the ${name} logged: ${line}`);
  });
  const closed = new Promise((done) => child.on('close', done));
  closed.then((status) => traffic.fail(`the ${name} ended with ${status ?? child.signalCode}`));
  const list = (folder) => readdirSync(`/proc/${child.pid}/${folder}`);
  return {
    name,
    workers,
    seen,
    pid: child.pid,
    /** A worker's pacing thread starts with the first paced session that is dealt to it, and then stays. */
    handles() {
      const threads = list('task');
      const pacers = threads.filter((thread) => nameOfThread(child.pid, thread) === 'winnow-pacer');
      return { descriptors: list('fd').length, threads: threads.length - Math.min(pacers.length, workers) };
    },
    async memory() {
      seen.live = [];
      child.kill('SIGUSR2');
      await traffic.until(`each thread of the ${name} reports its memory`, () => seen.live.length === workers);
      return { live: seen.live.reduce((sum, bytes) => sum + bytes), resident: 1024 * residentKiB(child.pid) };
    },
    stop() {
      child.kill('SIGKILL');
      return closed;
    },
  };
}

/** `started` gets each process as it starts, so that it can be stopped whatever fails later. */
export async function startRig(traffic, started, udpTimeoutMs) {
  const folder = mkdtempSync(join(tmpdir(), 'winnow-soak-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  function save(name, config) {
    const path = join(folder, `${name}.json`);
    writeFileSync(`${path}.new`, JSON.stringify({ udp: { timeout: `${udpTimeoutMs}ms` }, ...config }));
    renameSync(`${path}.new`, path);
    return path;
  }
  async function reload(program, config) {
    const before = program.seen.reloads;
    save(program.name, config);
    await traffic.until(`the ${program.name} reloads`, () => program.seen.reloads > before);
  }

  const serve = [
    ...['serve', '--json', '--data', join(folder, 'server'), '--config', save('server', {}), '--allow-private'],
    ...['--listen', text(nextAddress()), '--host', '127.0.0.1', '--admin', text(nextAddress())],
    ...['--https', text(nextAddress()), '--tls', '--websocket', '--http2'],
  ];
  const server = start('server', SERVER_WORKERS, serve, traffic);
  started.push(server);
  await traffic.until('the server listens', () => server.seen.isListening && server.seen.stdout.endsWith('\n'));
  const welcome = JSON.parse(server.seen.stdout);
  async function api(method, path, body?) {
    const reply = await adminClient(welcome).send(method, `/api${path}`, body);
    if (reply.status >= 300) throw new Error(`${method} ${path} gave ${reply.status}: ${reply.text}`);
    return reply.body;
  }

  const { key, links } = welcome;
  const modern = await api('POST', '/keys', { method: '2022-blake3-aes-256-gcm' });
  // An aged session would stay open beside its successor for the lasting stream's sake, and look like a leak.
  const mux = { sessions: 1, maxAge: '7d' };
  const outbounds = {
    plain: { link: key },
    ss2022: { link: modern.accessUrl },
    mux: { link: key, mux },
    pad: { link: modern.accessUrl, mux, shape: 'pad' },
    constant: { link: key, mux, shape: 'constant:2mbit' },
    adaptive: { link: modern.accessUrl, mux, shape: 'adaptive', datagramShape: 'constant:500kbit' },
    websocket: { link: links.websocket },
    tls: { link: links.tls, mux },
    http2: { link: links.http2, mux },
  };
  const entries = Object.fromEntries(
    [...Object.keys(outbounds), 'guest', 'socks'].map((name) => [name, { name, ...nextAddress() }]),
  );
  function clientConfig(guest?) {
    const all = { ...outbounds, ...(guest && { guest }) };
    const names = Object.keys(all);
    const tunnel = (name) => [name, { type: 'tunnel', listen: text(entries[name]), target: text(traffic.address) }];
    return {
      inbounds: { ...Object.fromEntries(names.map(tunnel)), socks: { type: 'proxy', listen: text(entries.socks) } },
      outbounds: all,
      rules: names.map((name) => ({ inbound: [name], use: name })),
      default: 'plain',
    };
  }
  const client = start('client', 1, ['run', save('client', clientConfig()), '--data', join(folder, 'client')], traffic);
  started.push(client);
  await traffic.until('the client listens', () => client.seen.isListening);

  const spare = text(nextAddress());
  return {
    api,
    entries,
    routes: Object.keys(outbounds).map((name) => entries[name]),
    /** Gives the client the route `guest` by that outbound, or takes it away. */
    setGuest: (outbound?) => reload(client, clientConfig(outbound)),
    /** Gives the server another rule and, with a password, one more port. */
    reloadServer: (number, password?) =>
      reload(server, {
        rules: [{ domain: [`blocked-${number}.test`], use: 'block' }],
        inbounds: password
          ? { spare: { type: 'shadowsocks', listen: spare, keys: [{ id: 'spare', method: 'aes-128-gcm', password }] } }
          : {},
      }),
  };
}

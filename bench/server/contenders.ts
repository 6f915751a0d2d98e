// How each contender is started, as a server or as a client, with the rest of the path that a load needs.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { nextAddress, startListener } from '../../test/peers/process.ts';
import { clients, METHODS, servers, v2ray } from '../../test/peers/shadowsocks.ts';
import { BARE_NODE, bareNodePath, buildCopy, CIPHER, COPY, COPY_JS, cipherPath, startCopyJs } from './floors.ts';

const WINNOW = fileURLToPath(new URL('../../bin/winnow.js', import.meta.url));
const ONE_THREAD = ['--single-threaded'];

const at = ({ host, port }) => `${host}:${port}`;

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'winnow-bench-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** The built winnow under one Node.js. */
export function winnowUnder(node = process.execPath, nodeFlags = []) {
  const ask = (...words) => execFileSync(node, words, { encoding: 'utf8' }).trim();
  const dataPath = ask(WINNOW, '--version').match(/native|portable/)[0];
  const connectArgs = (address, server, { method, password }, folder) => [
    ...[...nodeFlags, WINNOW, 'connect', `ss://${method}:${encodeURIComponent(password)}@${at(server)}`],
    ...['--listen', at(address), '--data', folder],
  ];
  return {
    node,
    dataPath,
    setting: `${cpus().length} cores of an ${cpus()[0].model}, Node.js ${ask('-p', 'process.versions.node')}, the ${dataPath} data path`,
    connectArgs,
    server({ method, password }, { data, flags = [] } = {}) {
      const address = nextAddress();
      return startListener(node, address, (folder) => [
        ...[...nodeFlags, WINNOW, 'serve', '--listen', at(address), '--host', address.host, '--data', data ?? folder],
        ...['--workers', 1, '--metrics', at(nextAddress()), '--allow-private', ...flags],
        ...(data ? [] : ['--method', method, '--password', password]),
      ]);
    },
    client(server, key) {
      const address = nextAddress();
      return startListener(node, address, (folder) => connectArgs(address, server, key, folder), ['tcp']);
    },
  };
}

const rustWith = (flags) => ({
  methods: METHODS.rust,
  server: (key) => servers.rust([key], flags),
  client: (server, key) => clients.rust(server, key, undefined, flags),
});

/** For a server that drops what a flow sends beyond a few datagrams. Outline queues 5. */
const SHORT_QUEUE = { windowPerFlow: 4 };

export const PEERS = {
  rust: rustWith(ONE_THREAD),
  libev: { methods: METHODS.libev, server: (key) => servers.libev([key]), client: clients.libev },
  outline: { methods: METHODS.outline, server: (key) => servers.outline([key]), ...SHORT_QUEUE },
  v2ray: { ...v2ray, ...SHORT_QUEUE },
};

/** Run only when named: they check that `rust` has its best flags. */
export const VARIANTS = {
  'rust-threads': rustWith([]),
  'rust-no-delay': rustWith([...ONE_THREAD, '--tcp-no-delay']),
};

export const startTunnel = (server, key, target) => clients.rust(server, key, target, ONE_THREAD);

/** Starts the far end and then the near one, and leaves neither running if one fails. */
async function startPair(startFar, startNear) {
  const far = await startFar();
  try {
    const near = await startNear(far);
    return { far, near, stop: () => Promise.all([near.stop(), far.stop()]) };
  } catch (error) {
    await far.stop();
    throw error;
  }
}

/** A path is `{pid, entry, stop}`: the process that is measured, and where the load goes in. */
export async function serverPath(startServer, key, target) {
  const { far, near, stop } = await startPair(startServer, (server) => startTunnel(server, key, target));
  return { pid: far.pid, entry: near, stop, tunnelTo: (other) => startTunnel(far, key, other) };
}

async function clientPath(contender, key, target) {
  const { near, stop } = await startPair(
    () => PEERS.rust.server(key),
    (server) => contender.client(server, key),
  );
  return { pid: near.pid, entry: { ...near, socksTo: target }, stop };
}

let startCopy = null;

/** Two loops in a row, as the others have a client and a server. */
async function copyPath(role, target, startFar = (to) => startCopy(to)) {
  startCopy ??= buildCopy(temporaryFolder());
  const { far, near, stop } = await startPair(() => startFar(target), startCopy);
  return { pid: (role === 'server' ? far : near).pid, entry: near, stop, tunnelTo: () => startCopy(far.downloads) };
}

/** `role` is `server` or `client`. */
export function lineUp(winnow, names, target) {
  const all = { ...PEERS, ...VARIANTS, winnow };
  const takesPart = (name, role, method) =>
    all[name]
      ? all[name][role] && (all[name].methods?.includes(method) ?? true)
      : name !== COPY_JS || role === 'server';
  return {
    namesFor: (role, method) => names.filter((name) => takesPart(name, role, method)),
    async start(name, role, key) {
      if (name === COPY) return copyPath(role, target);
      if (name === COPY_JS)
        return { ...(await copyPath(role, target, (to) => startCopyJs(winnow.node, to))), warmsUp: true };
      if (name === CIPHER) return cipherPath(winnow.node, role, key.method);
      if (name === BARE_NODE) return bareNodePath(winnow.node);
      const path =
        role === 'server' ? serverPath(() => all[name].server(key), key, target) : clientPath(all[name], key, target);
      const { entry, ...rest } = await path;
      return { ...rest, entry: { ...entry, windowPerFlow: all[name].windowPerFlow }, warmsUp: name === 'winnow' };
    },
  };
}

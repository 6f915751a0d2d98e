// Plain Node sockets on loopback, as applications and targets. Each is closed when its test ends.
import { createCipheriv, createHash, randomInt } from 'node:crypto';
import dgram from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { onTestFinished, vi } from 'vitest';

export { sleep };

/** Waits until `assertion` stops throwing. */
export const eventually = (assertion, timeout = 10_000) => vi.waitFor(assertion, { timeout, interval: 10 });

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'winnow-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}

/** Bytes that look random and depend on `seed` alone. */
export function seededBytes(seed, length) {
  const key = createHash('sha256').update(String(seed)).digest();
  return createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

/** Makes a `net`, `tls` or `http` server listen. Returns `{host, port, connections}`. */
export async function listening(server, host = '127.0.0.1') {
  const connections = [];
  server.on('connection', (socket) => connections.push(socket.on('error', () => {})));
  await once(server.listen(0, host), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of connections) socket.destroy();
  });
  return { host, port: server.address().port, connections };
}

export const tcpServer = (onConnection, host?) =>
  listening(net.createServer({ allowHalfOpen: true, noDelay: true }, onConnection), host);

export const tcpEcho = (host?) => tcpServer((socket) => socket.pipe(socket), host);

// Above where Linux and `serve` choose ports, so that no other test or suite is handed one that is meant to stay closed.
const QUIET_PORTS = { first: 61_000, count: 4500 };
let quietPort = randomInt(QUIET_PORTS.count);

/** A loopback address at which nothing listens. */
export async function closedPort() {
  for (;;) {
    const port = QUIET_PORTS.first + (quietPort++ % QUIET_PORTS.count);
    const server = net.createServer();
    try {
      await once(server.listen(port, '127.0.0.1'), 'listening');
    } catch (error) {
      if (error.code === 'EADDRINUSE') continue;
      throw error;
    }
    await new Promise((done) => server.close(done));
    return { host: '127.0.0.1', port };
  }
}

/** Collects what a socket receives. `state` becomes 'end', or the code of its error. */
export function watch(socket) {
  let chunks = [];
  let size = 0;
  let wake = () => {};
  const settle = (state) => {
    if (peer.state === 'open') peer.state = state;
    wake();
  };
  const until = async (ready) => {
    while (!ready() && peer.state === 'open') await new Promise((done) => (wake = done));
  };
  const take = (length) => {
    const all = chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
    chunks = [all.subarray(length)];
    size -= length;
    return all.subarray(0, length);
  };
  const peer = {
    socket,
    state: 'open',
    get unread() {
      return size;
    },
    write: (bytes) => socket.write(bytes),
    /** Sends each byte in a segment of its own. */
    async trickle(bytes) {
      for (const byte of Buffer.from(bytes)) {
        socket.write(Buffer.of(byte));
        await sleep(1);
      }
    },
    async read(length) {
      await until(() => size >= length);
      if (size < length) throw new Error(`${peer.state} after ${size} of ${length} bytes`);
      return take(length);
    },
    /** All that is left once the other side has ended or reset. */
    async rest() {
      await until(() => false);
      return take(size);
    },
  };
  socket.on('data', (bytes) => {
    chunks.push(bytes);
    size += bytes.length;
    wake();
  });
  socket.on('end', () => settle('end'));
  socket.on('error', (error) => settle(error.code ?? error.message));
  socket.on('close', () => settle('closed'));
  return peer;
}

export async function tcpClient({ host, port }, options = {}) {
  const socket = net.connect({ host, port, allowHalfOpen: true, noDelay: true, ...options });
  onTestFinished(() => socket.destroy());
  const peer = watch(socket);
  await once(socket, 'connect');
  return peer;
}

/** A UDP socket with an `inbox` of `{bytes, host, port}`. */
export async function udpPeer(host = '127.0.0.1') {
  const socket = dgram.createSocket({ type: host.includes(':') ? 'udp6' : 'udp4', recvBufferSize: 1 << 20 });
  const inbox = [];
  socket.on('message', (bytes, from) => inbox.push({ bytes, host: from.address, port: from.port }));
  await once(socket.bind(0, host), 'listening');
  onTestFinished(() => socket.close());
  return {
    host,
    port: socket.address().port,
    socket,
    inbox,
    send: (bytes, to) => socket.send(bytes, to.port, to.host),
    async next(timeout = 5000) {
      if (inbox.length === 0) await once(socket, 'message', { signal: AbortSignal.timeout(timeout) });
      return inbox.shift();
    },
  };
}

export async function udpEcho(host?) {
  const peer = await udpPeer(host);
  peer.socket.on('message', (bytes, from) => peer.socket.send(bytes, from.port, from.address));
  return peer;
}

/** A Log that keeps its `lines` as `{level, message, ...fields}`. */
export function memoryLog() {
  const lines = [];
  const at = (level) => (message, fields) => lines.push({ level, message, ...fields });
  return { lines, error: at('error'), warn: at('warn'), info: at('info'), debug: at('debug') };
}

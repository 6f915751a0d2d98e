// A `winnow serve`, a `winnow connect`, a target, and applications that fetch from it through them.
import { once } from 'node:events';
import net from 'node:net';
import { fileURLToPath } from 'node:url';
import { formatLink } from '../../src/protocols/shadowsocks/link.ts';
import { nextAddress, run, startListener } from '../../test/peers/process.ts';
import { median } from '../report.ts';
import { LOOPBACK } from './path.ts';

const WINNOW = fileURLToPath(new URL('../../bin/winnow.js', import.meta.url));
const KEY = { method: 'chacha20-ietf-poly1305', password: 'only-for-the-benchmark' };
const BLOCK = Buffer.alloc(256 * 1024);
const STALL_MS = 30_000;
/** `bytes to send back (u48) ‖ zeros`. Zeros alone ask for nothing, and so make an upload. */
const REQUEST_BYTES = 500;
const ENDLESS = 2 ** 47;
const SOCKS_REPLY_BYTES = 2 + 10;

function pour(socket, length) {
  if (length <= BLOCK.length) socket.write(BLOCK.subarray(0, length));
  else socket.write(BLOCK, (error) => error || setImmediate(pour, socket, length - BLOCK.length));
}

function request(length) {
  const bytes = Buffer.alloc(REQUEST_BYTES);
  bytes.writeUIntBE(length, 0, 6);
  return bytes;
}

/** `shape` is `mux`, or what `--shape` takes. */
export async function startTunnel(shape, path = LOOPBACK) {
  const payload = { up: 0, down: 0 };
  const sockets = new Set();
  const target = net.createServer({ noDelay: true }, (socket) => {
    sockets.add(socket.on('error', () => {}));
    let rest = Buffer.alloc(0);
    socket.on('data', (bytes) => {
      payload.up += bytes.length;
      for (rest = Buffer.concat([rest, bytes]); rest.length >= REQUEST_BYTES; rest = rest.subarray(REQUEST_BYTES)) {
        const length = rest.readUIntBE(0, 6);
        if (length > 0) pour(socket, length);
      }
    });
  });
  await once(target.listen(0, '127.0.0.1'), 'listening');

  const [door, proxy] = [nextAddress(), nextAddress()];
  const server = await startListener(process.execPath, door, (folder) => [
    ...[WINNOW, 'serve', '--listen', `${path.listen}:${door.port}`, '--host', path.host, '--data', folder],
    ...['--method', KEY.method, '--password', KEY.password, '--allow-private'],
  ]);
  const link = formatLink({ host: path.host, port: door.port, ...KEY });
  const flags = ['--listen', `${proxy.host}:${proxy.port}`, ...(shape === 'mux' ? ['--mux'] : ['--shape', shape])];
  const client = await startListener(process.execPath, proxy, () => [WINNOW, 'connect', link, ...flags], ['tcp']);

  /** A new connection. Its `fetch` asks for `length` bytes, and resolves when they have come. */
  async function open() {
    const socket = net.connect({ ...proxy, noDelay: true });
    sockets.add(socket);
    let [missing, waiter] = [0, undefined];
    const expect = (length) =>
      new Promise((resolve, reject) => {
        const timer = setTimeout(() => reject(new Error(`${shape} stalled:\n${client.output()}`)), STALL_MS);
        missing = length;
        waiter = () => resolve(clearTimeout(timer));
      });
    socket.on('data', ({ length }) => {
      payload.down += length;
      missing -= length;
      if (missing === 0) waiter();
    });
    const { port } = target.address();
    socket.write(Buffer.of(5, 1, 0, 5, 1, 0, 1, 127, 0, 0, 1, port >> 8, port & 0xff));
    await expect(SOCKS_REPLY_BYTES);
    return {
      socket,
      fetch(length) {
        socket.write(request(length));
        return expect(length);
      },
      download: () => socket.write(request(ENDLESS)),
      upload: () => pour(socket, ENDLESS),
    };
  }

  /** The TCP payload that each end of the session has received, as the kernel counts it. */
  async function wire() {
    const { stdout } = await run('ss', ['-HtinO', 'state', 'established']);
    const bytes = { up: 0, down: 0 };
    for (const line of stdout.split('\n')) {
      const [, , local, peer] = line.trim().split(/\s+/);
      const way = local?.endsWith(`:${door.port}`) ? 'up' : peer?.endsWith(`:${door.port}`) ? 'down' : undefined;
      if (way) bytes[way] += Number(/bytes_received:(\d+)/.exec(line)?.[1] ?? 0);
    }
    return bytes;
  }

  async function stop() {
    for (const socket of sockets) socket.on('error', () => {}).resetAndDestroy();
    target.close();
    await client.stop();
    await server.stop();
  }

  const first = await open();
  await first.fetch(1);
  first.socket.end();
  return { client, server, payload, open, wire, stop };
}

/** The median time of a byte's echo over `path`, with no proxy. */
export async function roundTripMs(path) {
  const echo = net.createServer({ noDelay: true }, (socket) => socket.on('error', () => {}).pipe(socket));
  await once(echo.listen(0, path.listen), 'listening');
  const socket = net.connect({ host: path.host, port: echo.address().port, noDelay: true });
  await once(socket, 'connect', { signal: AbortSignal.timeout(STALL_MS) });
  const samples = [];
  while (samples.length < 5) {
    const since = performance.now();
    socket.write('x');
    await once(socket, 'data');
    samples.push(performance.now() - since);
  }
  socket.destroy();
  echo.close();
  return median(samples);
}

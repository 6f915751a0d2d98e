// Both ends of the load: a target, and applications that reach it through a tunnel. Every byte is compared.
import { randomBytes } from 'node:crypto';
import dgram from 'node:dgram';
import { once } from 'node:events';
import net from 'node:net';
import { nextAddress, TARGET } from '../test/peers/process.ts';

const STREAMS = 4;
const PARALLEL_CONNECTIONS = 16;
const UDP_WINDOW = 32;
const DATAGRAM_BYTES = 1200;
const STALL_MS = 20_000;

/** A stream repeats this. Its length is prime, so that a lost or repeated chunk shifts what follows. */
const PATTERN = randomBytes(1_048_573);

/** `bytes to follow (u48) ‖ bytes to send back (u48)`, which the target answers once it has checked all that follows. */
const REQUEST_BYTES = 12;

function sendPattern(socket, length) {
  for (let left = length; left > 0; left -= PATTERN.length) socket.write(PATTERN.subarray(0, left));
}

/** Returns a function that takes the stream piece by piece, and says whether all `length` bytes have come. */
function patternChecker(length) {
  let received = 0;
  return (bytes) => {
    if (received + bytes.length > length) throw new Error('more bytes arrived than were sent');
    for (let at = 0; at < bytes.length; ) {
      const from = received % PATTERN.length;
      const size = Math.min(bytes.length - at, PATTERN.length - from);
      if (PATTERN.compare(bytes, at, at + size, from, from + size) !== 0) throw new Error('the payload was changed');
      at += size;
      received += size;
    }
    return received === length;
  };
}

function serve(socket) {
  socket.on('error', () => {});
  socket.once('readable', function begin() {
    const request = socket.read(REQUEST_BYTES);
    if (!request) return socket.once('readable', begin);
    if (request.length < REQUEST_BYTES) return socket.destroy();
    const complete = patternChecker(request.readUIntBE(0, 6));
    socket.on('data', (bytes) => complete(bytes) && sendPattern(socket, request.readUIntBE(6, 6))).resume();
  });
}

/** Serves TCP requests and echoes datagrams, on one port. */
export async function startTarget() {
  const address = { host: TARGET.ipv4, port: nextAddress().port };
  const tcp = net.createServer({ noDelay: true }, serve).listen({ ...address, backlog: 4096 });
  const udp = dgram.createSocket({ type: 'udp4', recvBufferSize: 1 << 20 }).bind(address.port, address.host);
  udp.on('message', (bytes, from) => udp.send(bytes, from.port, from.address));
  await Promise.all([once(tcp, 'listening'), once(udp, 'listening')]);
  tcp.unref();
  udp.unref();
  return address;
}

const readBuffer = Buffer.alloc(256 * 1024);

/** Sends `up` bytes and receives `down` bytes on a new connection, which it returns still open. */
function exchange({ host, port }, up, down) {
  return new Promise((resolve, reject) => {
    const complete = patternChecker(down);
    const callback = (length) => {
      if (complete(readBuffer.subarray(0, length))) resolve(socket.setTimeout(0));
    };
    const socket = net.connect({ host, port, noDelay: true, onread: { buffer: readBuffer, callback } });
    socket.setTimeout(STALL_MS, () => socket.destroy(new Error('a connection stalled')));
    socket.on('error', reject).on('close', () => reject(new Error('a connection closed early')));
    const request = Buffer.alloc(REQUEST_BYTES);
    request.writeUIntBE(up, 0, 6);
    request.writeUIntBE(down, 6, 6);
    socket.cork();
    socket.write(request);
    sendPattern(socket, up);
    socket.uncork();
  });
}

/** Runs `job` `count` times, `width` of them at once. */
async function repeat(count, width, job) {
  let started = 0;
  const worker = async () => {
    while (started++ < count) await job();
  };
  await Promise.all(Array.from({ length: width }, worker));
}

const transfer = (entry, up, down, streams) =>
  repeat(streams, streams, async () => (await exchange(entry, up, down)).destroy());

export const download = (entry, bytes, streams = STREAMS) => transfer(entry, 1, Math.ceil(bytes / streams), streams);

export const upload = (entry, bytes, streams = STREAMS) => transfer(entry, Math.ceil(bytes / streams), 1, streams);

const shortExchange = (entry) => exchange(entry, 100, 1000);

export const connectAndClose = (entry, count) =>
  repeat(count, PARALLEL_CONNECTIONS, async () => (await shortExchange(entry)).destroy());

/** Returns sockets that have each carried a request and its reply. */
export async function connectAndHold(entry, count) {
  const sockets = [];
  await repeat(count, PARALLEL_CONNECTIONS, async () => sockets.push(await shortExchange(entry)));
  return sockets;
}

/** Sockets that take turns to send. So few datagrams are under way that no buffer overflows, so a loss is an error. */
export async function roundTrips({ host, port }, count, flows = 8) {
  const sockets = Array.from({ length: flows }, () => dgram.createSocket('udp4'));
  for (const socket of sockets) await new Promise((done) => socket.connect(port, host, done));
  const awaited = new Map();
  let sent = 0;
  const send = () => {
    const datagram = Buffer.allocUnsafe(DATAGRAM_BYTES);
    PATTERN.copy(datagram, 0, sent % (PATTERN.length - DATAGRAM_BYTES));
    datagram.writeUInt32BE(sent);
    awaited.set(sent, datagram);
    sockets[sent++ % flows].send(datagram);
  };
  let timer;
  await new Promise((resolve, reject) => {
    timer = setTimeout(() => reject(new Error(`${awaited.size} datagrams were lost`)), STALL_MS);
    for (const socket of sockets) {
      socket.on('error', reject).on('message', (bytes) => {
        const number = bytes.readUInt32BE();
        if (!awaited.get(number)?.equals(bytes)) return reject(new Error('a datagram was changed or repeated'));
        awaited.delete(number);
        timer.refresh();
        if (sent < count) send();
        else if (awaited.size === 0) resolve();
      });
    }
    while (sent < Math.min(UDP_WINDOW, count)) send();
  }).finally(() => {
    clearTimeout(timer);
    for (const socket of sockets) socket.close();
  });
}

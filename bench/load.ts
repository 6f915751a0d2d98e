// Both ends of the load: a target, and applications that reach it through a tunnel. Every byte is compared.
import { randomBytes } from 'node:crypto';
import dgram from 'node:dgram';
import { EventEmitter, once } from 'node:events';
import net from 'node:net';
import { nextAddress, TARGET } from '../test/peers/process.ts';

const STREAMS = 4;
const PARALLEL_CONNECTIONS = 16;
const UDP_WINDOW = 32;
const STALL_MS = 10_000;

const CLOSED = new Error('the connection was closed');

export const DATAGRAM_BYTES = 1200;

/** Bytes up and down. */
export const SMALL_REQUEST = [100, 1000];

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

/** A connection carries one request after another. */
function serve(socket) {
  let request = Buffer.alloc(0);
  let complete = null;
  function take(bytes) {
    const missing = REQUEST_BYTES - request.length;
    if (missing > 0) request = Buffer.concat([request, bytes.subarray(0, missing)]);
    if (request.length < REQUEST_BYTES) return;
    complete ??= patternChecker(request.readUIntBE(0, 6));
    if (!complete(bytes.subarray(missing))) return;
    sendPattern(socket, request.readUIntBE(6, 6));
    [request, complete] = [Buffer.alloc(0), null];
  }
  socket.on('error', () => {});
  socket.on('data', (bytes) => {
    try {
      take(bytes);
    } catch (error) {
      // The sender then fails its sample.
      console.error(`at the target, ${error.message}`);
      socket.destroy();
    }
  });
}

/** Serves TCP requests and echoes datagrams, on one port. */
export async function startTarget(port = nextAddress().port) {
  const address = { host: TARGET.ipv4, port };
  const tcp = net.createServer({ noDelay: true }, serve).listen({ ...address, backlog: 4096 });
  const udp = dgram.createSocket({ type: 'udp4', recvBufferSize: 1 << 20 }).bind(address.port, address.host);
  udp.on('message', (bytes, from) => udp.send(bytes, from.port, from.address));
  await Promise.all([once(tcp, 'listening'), once(udp, 'listening')]);
  tcp.unref();
  udp.unref();
  return address;
}

const readBuffer = Buffer.alloc(256 * 1024);

/** One connection to `entry`, which is a tunnel to the target, or with `socksTo` a SOCKS5 proxy. */
class Connection {
  #socket: net.Socket;
  #awaited = null;
  failure = null;

  static async open({ host, port, socksTo }) {
    const connection = new Connection(host, port);
    if (socksTo) {
      const address = [...socksTo.host.split('.').map(Number), socksTo.port >> 8, socksTo.port & 255];
      await connection.#askProxy([5, 1, 0], 2);
      await connection.#askProxy([5, 1, 0, 1, ...address], 10);
    }
    return connection;
  }

  constructor(host, port) {
    const callback = (length) => this.#take(readBuffer.subarray(0, length));
    this.#socket = net.connect({ host, port, noDelay: true, onread: { buffer: readBuffer, callback } });
    this.#socket.on('timeout', () => this.#fail(new Error('a connection stalled')));
    this.#socket.on('error', (error) => this.#fail(error));
    this.#socket.on('close', () => this.failure || this.#fail(new Error('a connection closed early')));
  }

  /** Sends `up` bytes and receives `down` bytes. */
  exchange(up, down) {
    const request = Buffer.alloc(REQUEST_BYTES);
    request.writeUIntBE(up, 0, 6);
    request.writeUIntBE(down, 6, 6);
    this.#socket.cork();
    this.#socket.write(request);
    sendPattern(this.#socket, up);
    this.#socket.uncork();
    return this.#reply(patternChecker(down));
  }

  close() {
    this.#fail(CLOSED);
  }

  #askProxy(message, replyBytes) {
    const reply = [];
    this.#socket.write(Buffer.from(message));
    return this.#reply((bytes) => {
      if (reply.push(...bytes) > 1 && reply[1] !== 0) throw new Error('the SOCKS5 proxy refused');
      return reply.length >= replyBytes;
    });
  }

  #reply(complete) {
    if (this.failure) return Promise.reject(this.failure);
    this.#socket.setTimeout(STALL_MS);
    return new Promise((resolve, reject) => {
      this.#awaited = { complete, resolve, reject };
    });
  }

  #take(bytes) {
    try {
      if (!this.#awaited) throw new Error('more bytes arrived than were sent');
      if (!this.#awaited.complete(bytes)) return;
      this.#socket.setTimeout(0);
      this.#awaited.resolve();
      this.#awaited = null;
    } catch (error) {
      this.#fail(error);
    }
  }

  #fail(error) {
    this.failure ??= error;
    this.#awaited?.reject(this.failure);
    this.#socket.destroy();
  }
}

/** Runs `job` `count` times, `width` of them at once. After a failure it waits for those under way. */
async function repeat(count, width, job) {
  let started = 0;
  const failures = [];
  const worker = async () => {
    while (failures.length === 0 && started++ < count) await job().catch((error) => failures.push(error));
  };
  await Promise.all(Array.from({ length: width }, worker));
  if (failures.length > 0) throw failures[0];
}

async function connectAndAsk(entry) {
  const connection = await Connection.open(entry);
  await connection.exchange(...SMALL_REQUEST);
  return connection;
}

export const connectAndClose = (entry, count) =>
  repeat(count, PARALLEL_CONNECTIONS, async () => (await connectAndAsk(entry)).close());

/** Connections that have each carried a small request. `exchange` uses all of them at once. */
export async function openStreams(entry, count) {
  const connections = [];
  const close = () => {
    for (const connection of connections) connection.close();
  };
  try {
    await repeat(count, PARALLEL_CONNECTIONS, async () => connections.push(await connectAndAsk(entry)));
  } catch (error) {
    close();
    throw error;
  }
  return {
    exchange: (up, down) => Promise.all(connections.map((connection) => connection.exchange(up, down))),
    allOpen: () => connections.every(({ failure }) => !failure),
    close,
  };
}

export async function download(entry, bytes) {
  const streams = await openStreams(entry, STREAMS);
  await streams.exchange(1, Math.ceil(bytes / STREAMS)).finally(streams.close);
}

/** Sockets that take turns to send. So few datagrams are under way that no buffer overflows, so a loss is an error. */
export async function openFlows({ host, port, windowPerFlow = UDP_WINDOW }, count) {
  const window = Math.min(UDP_WINDOW, windowPerFlow * count);
  const events = new EventEmitter().on('error', () => {});
  const awaited = new Map();
  let [sent, last] = [0, 0];
  function send() {
    const datagram = Buffer.allocUnsafe(DATAGRAM_BYTES);
    PATTERN.copy(datagram, 0, sent % (PATTERN.length - DATAGRAM_BYTES));
    datagram.writeUInt32BE(sent);
    awaited.set(sent, datagram);
    sockets[sent++ % count].send(datagram);
  }
  function receive(bytes) {
    const number = bytes.length === DATAGRAM_BYTES && bytes.readUInt32BE();
    if (!awaited.has(number)) return fail(new Error('a datagram was repeated, or never sent'));
    if (!awaited.get(number).equals(bytes)) return fail(new Error('a datagram was changed'));
    awaited.delete(number);
    if (sent < last) send();
    else if (awaited.size === 0) events.emit('done');
  }
  const fail = (error) => events.emit('error', error);
  const sockets = Array.from({ length: count }, () => dgram.createSocket('udp4', receive).on('error', fail));
  for (const socket of sockets) await new Promise((done) => socket.connect(port, host, done));
  return {
    async roundTrips(amount) {
      last = sent + amount;
      const timer = setTimeout(() => fail(new Error(`${awaited.size} datagrams were lost`)), STALL_MS);
      while (awaited.size < window && sent < last) send();
      await once(events, 'done').finally(() => clearTimeout(timer));
    },
    close() {
      for (const socket of sockets) socket.close();
    },
  };
}

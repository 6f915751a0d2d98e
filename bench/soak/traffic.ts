// Streams and datagram flows with both ends in this process. No two carry the same bytes, and every byte is compared.
import { createCipheriv, createHash } from 'node:crypto';
import dgram from 'node:dgram';
import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { nextAddress, TARGET } from '../../test/peers/process.ts';

const STALL_MS = 120_000;
const RESEND_MS = 3000;
/** A reply that comes within this of its flow's end was slow, and not lost. */
const LINGER_MS = 20_000;
const ID_BYTES = 4;

/** Endless bytes that depend on `name` alone. */
export function contentOf(name) {
  const cipher = createCipheriv('aes-256-ctr', createHash('sha256').update(name).digest(), Buffer.alloc(16));
  return (length) => cipher.update(Buffer.alloc(length));
}

const idBytes = (id) => Buffer.from(Uint32Array.of(id).buffer);

export class Traffic {
  readonly address = { host: TARGET.ipv4, port: nextAddress().port };
  readonly counts = { streams: 0, bytes: 0, datagrams: 0, lost: 0 };
  #seed;
  #failure;
  #lastId = 0;
  /** By id, what takes a stream or a datagram that reaches the target. */
  #expected = new Map();

  constructor(seed) {
    this.#seed = seed;
  }

  async listen() {
    const tcp = net.createServer({ noDelay: true }, (socket) => this.#accept(socket)).listen(this.address);
    const udp = dgram.createSocket('udp4').bind(this.address.port, this.address.host);
    udp.on('message', (bytes, from) => {
      const reply = this.#arrived(bytes)?.(bytes);
      if (reply) udp.send(reply, from.port, from.address);
    });
    await Promise.all([once(tcp.unref(), 'listening'), once(udp.unref(), 'listening')]);
    return this;
  }

  fail(message) {
    this.#failure ??= new Error(message);
  }

  /** Rejects at the first wrong byte anywhere. */
  async until(what, isDone) {
    for (const deadline = performance.now() + STALL_MS; ; await sleep(10)) {
      if (this.#failure) throw this.#failure;
      if (isDone()) return;
      if (performance.now() > deadline) throw new Error(`waited in vain until ${what}`);
    }
  }

  /** A stream through the tunnel at `entry`: the application's end, and the target's. */
  async stream(entry) {
    const id = ++this.#lastId;
    const name = `stream ${id} by ${entry.name}`;
    const near = this.#end(name, 'up', 'down', net.connect({ ...entry, noDelay: true }));
    let far = null;
    this.#expected.set(id, (socket) => {
      this.#expected.delete(id);
      far = this.#end(name, 'down', 'up', socket);
    });
    near.socket.write(idBytes(id));
    await this.until(`${name} reaches the target`, () => far);
    this.counts.streams++;
    const mayEnd = () => {
      near.mayEnd = far.mayEnd = true;
    };
    const ended = () => this.until(`both ends of ${name} close`, () => near.socket.closed && far.socket.closed);
    const send = (up, down) => {
      near.send(up);
      far.send(down);
    };
    return {
      near,
      far,
      send,
      mayEnd,
      ended,
      exchange: (up, down) => {
        send(up, down);
        return this.until(`${name} delivers`, () => far.received === near.sent && near.received === far.sent);
      },
    };
  }

  /** A socket that sends through the tunnel at `entry`. A datagram is `flow id ‖ number ‖ content`, as is its reply. */
  flow(entry) {
    const id = ++this.#lastId;
    const name = `flow ${id} by ${entry.name}`;
    const datagram = (way, number, length) =>
      Buffer.concat([idBytes(id), idBytes(number), contentOf(`${this.#seed} ${name} ${way} ${number}`)(length)]);
    const lengths = [];
    const awaited = new Set();
    const checked = (way, bytes) => {
      const number = bytes.length >= 2 * ID_BYTES ? bytes.readUInt32LE(ID_BYTES) : -1;
      if (number in lengths && bytes.equals(datagram(way, number, lengths[number]))) return number;
      return this.fail(`a datagram of ${name} was changed on its way ${way}`);
    };
    this.#expected.set(id, (bytes) => {
      const number = checked('up', bytes);
      return number === undefined ? undefined : datagram('down', number, lengths[number]);
    });
    let unanswered = 0;
    const socket = dgram.createSocket('udp4', (bytes) => {
      unanswered--;
      awaited.delete(checked('down', bytes));
    });
    const send = (number) => {
      unanswered++;
      this.counts.datagrams++;
      socket.send(datagram('up', number, lengths[number]), entry.port, entry.host);
    };
    return {
      roundTrips: async (sizes) => {
        for (const size of sizes) awaited.add(lengths.push(size) - 1);
        awaited.forEach(send);
        const resend = setInterval(() => awaited.forEach(send), RESEND_MS);
        await this.until(`${name} is answered`, () => awaited.size === 0).finally(() => clearInterval(resend));
      },
      /** Sends a datagram that must not arrive, now or later. */
      sendInVain: () => socket.send(idBytes(0), entry.port, entry.host),
      close: () => {
        setTimeout(() => this.#expected.delete(id), STALL_MS).unref();
        setTimeout(() => {
          if (unanswered < 0) this.fail(`a datagram of ${name} was repeated`);
          if (unanswered > 0) console.error(`${name} lost ${unanswered} datagrams`);
          this.counts.lost += unanswered;
          socket.close();
        }, LINGER_MS);
      },
    };
  }

  /** Opens a stream that must not arrive, now or later. Returns the way to give it up. */
  connectInVain(entry) {
    const socket = net.connect(entry).on('error', () => {});
    socket.on('data', () => this.fail('a revoked key got an answer')).write(idBytes(0));
    return () => (socket.connecting || socket.destroyed ? socket.destroy() : socket.resetAndDestroy());
  }

  #arrived(bytes) {
    const id = bytes.length < ID_BYTES ? -1 : bytes.readUInt32LE();
    const take = this.#expected.get(id);
    if (!take) this.fail(id === 0 ? 'a revoked key reached the target' : 'the target got what nobody sent');
    return take;
  }

  #accept(socket) {
    const identify = () => {
      const id = socket.read(ID_BYTES);
      if (id) this.#arrived(id)?.(socket.off('readable', identify));
    };
    socket.on('error', () => {}).on('readable', identify);
  }

  #end(name, sends, receives, socket) {
    const [outgoing, incoming] = [sends, receives].map((way) => contentOf(`${this.#seed} ${name} ${way}`));
    const end = {
      socket,
      sent: 0,
      received: 0,
      mayEnd: false,
      send(length) {
        end.sent += length;
        socket.write(outgoing(length));
      },
    };
    socket.on('error', () => {}).on('close', () => end.mayEnd || this.fail(`${name} ended by itself`));
    socket.on('data', (bytes) => {
      if (!bytes.equals(incoming(bytes.length))) this.fail(`${name} was changed after ${end.received} bytes`);
      end.received += bytes.length;
      this.counts.bytes += bytes.length;
    });
    socket.resume();
    return end;
  }
}

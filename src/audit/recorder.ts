// The recording point: a relay between client and server that notes what arrives, and delays it as a path would.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { now, type PolledSocket, polledSockets } from './polled-sockets.ts';
import type { Packet } from './report.ts';

export const ROUND_TRIP_MS = 20;
/** Well under the 700 µs between cells at 16mbit. */
const POLL_MS = 0.25;
/** A turn of the event loop costs more than a poll, and only the portable sockets need one to read. */
const POLLS_A_TURN = { kernel: 16, process: 1 };
const MAX_DELAYED_BYTES = 4 * 2 ** 20;
const MAX_READS = 4_000_000;
const MAX_FIRST_FLIGHTS = 1000;

/** One read, which may hold several packets. */
export interface Read {
  readonly size: number;
  /** When its last byte arrived. */
  readonly time: number;
  /** None of it had arrived by then. */
  readonly after: number;
}

export interface Recording extends Record<Packet['direction'], Read[]> {
  readonly firstFlights: Buffer[];
}

/** One direction of a connection. */
class Way {
  private readonly from: PolledSocket;
  private readonly to: PolledSocket;
  private readonly note: (bytes: Buffer, read: Read) => void;
  private readonly delayed: { bytes: Buffer; due: number }[] = [];
  private delayedBytes = 0;
  private emptyAt = 0;
  private hasEnded = false;

  constructor(from: PolledSocket, to: PolledSocket, note: Way['note']) {
    this.from = from;
    this.to = to;
    this.note = note;
  }

  /** Returns false once its sender has ended, and all has been passed on. */
  poll(): boolean {
    if (!this.hasEnded && this.delayedBytes < MAX_DELAYED_BYTES) this.read();
    for (let next = this.delayed[0]; next && next.due <= now(); next = this.delayed[0]) {
      const taken = this.to.write(next.bytes);
      this.delayedBytes -= taken;
      next.bytes = next.bytes.subarray(taken);
      if (next.bytes.length > 0) break;
      this.delayed.shift();
    }
    return !this.hasEnded || this.delayed.length > 0;
  }

  private read(): void {
    const { bytes, askedAt, arrivedAt } = this.from.read();
    if (!bytes) this.hasEnded = true;
    else if (bytes.length > 0) {
      this.note(bytes, { size: bytes.length, time: arrivedAt, after: this.emptyAt });
      this.delayed.push({ bytes, due: arrivedAt + ROUND_TRIP_MS / 2 });
      this.delayedBytes += bytes.length;
    }
    this.emptyAt = askedAt;
  }
}

export class Recorder {
  private readonly sockets = polledSockets();
  private readonly polls = new Set<() => void>();
  private readonly recordings = new Map<number, Recording>();

  /** Returns the port that stands for the server's. */
  async tap(serverPort: number): Promise<{ port: number; timestamps: 'kernel' | 'process' }> {
    const { port, accept } = await this.sockets.listen();
    const recording: Recording = { up: [], down: [], firstFlights: [] };
    this.recordings.set(port, recording);
    const isIdle = this.polls.size === 0;
    this.polls.add(() => {
      const client = accept();
      if (client) this.relay(client, this.sockets.connect(serverPort), recording);
    });
    if (isIdle) void this.run();
    return { port, timestamps: this.sockets.timestamps };
  }

  take(port: number): Recording {
    const recording = this.recordings.get(port) as Recording;
    if (Math.max(recording.up.length, recording.down.length) < MAX_READS) return recording;
    throw new Error('the recording is full: ask for fewer visits');
  }

  private relay(client: PolledSocket, server: PolledSocket, { up, down, firstFlights }: Recording): void {
    let isFirst = true;
    const upward = new Way(client, server, (bytes, read) => {
      if (isFirst && firstFlights.length < MAX_FIRST_FLIGHTS) firstFlights.push(bytes.subarray(0, 1460));
      isFirst = false;
      if (up.length < MAX_READS) up.push(read);
    });
    const downward = new Way(server, client, (_, read) => down.length < MAX_READS && down.push(read));
    // The browser never half-closes, so the first end is the end of both.
    const poll = (): void => {
      if (upward.poll() && downward.poll()) return;
      client.close();
      server.close();
      this.polls.delete(poll);
    };
    this.polls.add(poll);
  }

  /** Timers are too coarse, so it sleeps on a word that nobody changes. It ends with its process. */
  private async run(): Promise<never> {
    const word = new Int32Array(new SharedArrayBuffer(4));
    for (let count = 1; ; count++) {
      for (const poll of this.polls) poll();
      Atomics.wait(word, 0, 0, POLL_MS);
      if (count % POLLS_A_TURN[this.sockets.timestamps] === 0) await nextTurn();
    }
  }
}

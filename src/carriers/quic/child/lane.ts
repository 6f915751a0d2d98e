// One stream between quiche and the pipe.
import { messageOf } from '../../../base/errors.ts';
import { creditOf, Kind, NOTHING, WINDOW_BYTES } from '../pipe.ts';
import { type Native, quiche } from './quiche.ts';

/** Our code for an abort. Peers stop a stream with 0 when they have merely finished with it. */
export const ABORTED = 1;
const scratch = Buffer.allocUnsafeSlow(64 * 1024);
/** The binding wants memory behind even an empty view. */
const EMPTY = scratch.subarray(0, 0);

export class Lane {
  isOver = false;
  private readonly native: Native;
  private readonly id: number;
  private readonly tell: (kind: number, body?: Buffer) => void;
  /** At most a window and one write, since the main process waits for credit. */
  private readonly queue: Buffer[] = [];
  private credit = WINDOW_BYTES;
  private exists: boolean;
  private outgoing: 'open' | 'ending' | 'ended' = 'open';
  private hasReadAll = false;
  private isLeaving = false;
  /** The peer reads no more, and whether it has missed anything by that. */
  private isStopped = false;
  private hasDropped = false;

  constructor(native: Native, id: number, exists: boolean, tell: (kind: number, body?: Buffer) => void) {
    this.native = native;
    this.id = id;
    this.exists = exists;
    this.tell = tell;
  }

  /** Whether `advance` has anything to send or to watch for. */
  get isBusy(): boolean {
    return !this.isOver && (!this.exists || this.queue.length > 0 || this.outgoing === 'ending' || this.hasReadAll);
  }

  onMessage(kind: number, body: Buffer): void {
    if (kind === Kind.Data) this.queue.push(body);
    else if (kind === Kind.Credit) this.credit += body.readUInt32BE();
    else if (kind === Kind.Reset) this.reset();
    else if (kind === Kind.End || kind === Kind.Leave) {
      if (this.outgoing === 'open') this.outgoing = 'ending';
      this.isLeaving = kind === Kind.Leave;
      if (this.isLeaving && this.outgoing === 'ended') this.leave();
    }
  }

  read(): void {
    try {
      // Even without credit, since that is how a reset shows.
      do {
        const [length, isLast] = this.native.streamRecv(this.id, scratch.subarray(0, this.credit)) ?? [0, false];
        this.credit -= length;
        if (length > 0) this.tell(Kind.Data, scratch.subarray(0, length));
        if (isLast && !this.hasReadAll) {
          this.hasReadAll = true;
          this.tell(Kind.End);
        }
        if (isLast || length === 0) return;
      } while (this.credit > 0);
    } catch {
      this.fail();
    }
  }

  advance(): void {
    try {
      if (!this.isStopped) this.write();
    } catch (error) {
      const cause = messageOf(error);
      if (cause === 'StreamLimit') return;
      if (cause === 'StreamStopped(0)') this.isStopped = true;
      // quiche forgets a stream once all of it has been acknowledged.
      else if (cause.startsWith('InvalidStreamState') && this.outgoing === 'ended' && this.hasReadAll) this.finish();
      else this.fail();
    }
    if (this.isStopped) this.windDown();
    if (this.isLeaving && this.outgoing === 'ended' && !this.isOver) this.leave();
  }

  /** The peer has closed the connection in good order. That ends the stream, after all that has come. */
  conclude(): void {
    if (this.isOver || this.native.streamReadable(this.id)) return;
    if (!this.hasReadAll) this.tell(Kind.End);
    this.finish();
  }

  reset(): void {
    this.isOver = true;
    this.shutDown(quiche.Shutdown.Write, ABORTED);
    this.shutDown(quiche.Shutdown.Read, ABORTED);
  }

  private write(): void {
    const { native, id, queue } = this;
    if (!this.exists) native.streamSend(id, EMPTY, false);
    this.exists = true;
    let passed = 0;
    for (let bytes = queue[0]; bytes; bytes = queue[0]) {
      const taken = native.streamSend(id, bytes, false) ?? 0;
      passed += taken;
      if (taken === bytes.length) queue.shift();
      else {
        queue[0] = bytes.subarray(taken);
        break;
      }
    }
    if (passed > 0) this.tell(Kind.Credit, creditOf(passed));
    if (this.outgoing === 'ending' && queue.length === 0 && native.streamSend(id, EMPTY, true) !== null) {
      this.outgoing = 'ended';
    }
    if (this.hasReadAll) native.streamCapacity(id);
  }

  /** What the peer sent before it stopped listening is still delivered. Only then does a lost write count. */
  private windDown(): void {
    this.hasDropped ||= this.queue.splice(0).length > 0;
    if (this.outgoing === 'ending') this.outgoing = 'ended';
    if (!this.hasReadAll) return;
    if (!this.hasDropped && this.outgoing === 'ended') this.finish();
    else if (this.hasDropped && this.credit === WINDOW_BYTES) this.fail();
  }

  private leave(): void {
    this.isOver = true;
    if (!this.hasReadAll) this.shutDown(quiche.Shutdown.Read, 0);
  }

  private finish(): void {
    this.isOver = true;
    this.tell(Kind.Done, NOTHING);
  }

  private fail(): void {
    this.reset();
    this.tell(Kind.Reset);
  }

  private shutDown(direction: number, code: number): void {
    try {
      this.native.streamShutdown(this.id, direction, code);
    } catch {
      // That way is closed already.
    }
  }
}

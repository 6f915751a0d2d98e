// The forwarded connections of one SSH connection, as Streams.
import type { Duplex } from 'node:stream';
import type { Channel } from 'ssh2';
import { asError } from '../../base/errors.ts';
import { type Debtor, DuplexBacklog } from '../../net/backlog.ts';
import { NetError } from '../../net/errors.ts';
import { Stream } from '../../net/stream.ts';

/** With packets of no bytes, ssh2 would loop for ever. */
const LEAST_PACKET_BYTES = 256;
/** What ssh2 may hold back while keys are exchanged anew. */
const MAX_QUEUED_PACKETS = 4096;

/** What ssh2 knows and its types leave out. */
interface Internals {
  /** The write that waits for the peer's window. */
  _chunk?: Buffer | undefined;
  readonly incoming: { readonly state: string; readonly window: number };
  readonly outgoing: { readonly state: string; readonly packetSize: number };
  readonly _client: { readonly _protocol: { readonly _queue?: unknown[] } };
}

/** Not a DuplexStream: ssh2 reports a cut as a clean end, cannot half-close as a server, and ignores a full socket. */
class ChannelStream extends Stream {
  private readonly channel: Channel;
  private readonly internals: Internals;
  private readonly socket: Duplex;
  private readonly onRelease: () => void;
  private readonly backlog: DuplexBacklog | undefined;
  private unwritten = 0;
  private isBlocked = false;
  private wantsEnd = false;
  private hasEof = false;
  private isGone = false;

  constructor(channel: Channel, socket: Duplex, onRelease: () => void, debtor: Debtor | undefined) {
    super();
    this.channel = channel;
    this.internals = channel as unknown as Internals;
    this.socket = socket;
    this.onRelease = onRelease;
    const { incoming } = this.internals;
    const push = channel.push.bind(channel);
    channel.push = (bytes: Buffer | null) => {
      if (bytes === null) this.hasEof ||= incoming.state === 'eof';
      else if (incoming.window < 0) socket.destroy(new NetError('EPROTO', 'the SSH peer overran its window'));
      return push(bytes);
    };
    channel.pause();
    this.backlog = debtor && new DuplexBacklog(this, debtor, channel);
    channel.on('data', (bytes: Buffer) => {
      try {
        this.deliver(bytes);
      } catch (error) {
        this.abort(asError(error));
      }
    });
    // SSH has no reset: a channel that closes without EOF stands for one.
    channel.on('end', () => (this.hasEof ? this.deliverEnd() : this.abort()));
    channel.on('close', () => this.onGone());
    channel.on('error', (error: Error) => this.abort(error));
  }

  /** What has arrived whole is still delivered. */
  onGone(): void {
    this.isGone = true;
    if (!this.hasEof || this.unwritten > 0) this.abort();
    else this.wake();
  }

  wake(): void {
    if (this.closed || this.unwritten > 0) return;
    if (this.wantsEnd) {
      this.wantsEnd = false;
      if (!this.isGone) this.channel.eof();
      this.endSent();
    } else if (this.isBlocked && (this.isGone || !this.socket.writableNeedDrain)) {
      this.isBlocked = false;
      this.drained();
    }
  }

  protected send(bytes: Buffer): boolean {
    const { outgoing, _client } = this.internals;
    const isStuck = (_client._protocol._queue?.length ?? 0) > MAX_QUEUED_PACKETS;
    if (this.isGone || isStuck || outgoing.packetSize < LEAST_PACKET_BYTES) {
      this.abort();
      return false;
    }
    this.unwritten++;
    // Otherwise the peer has closed it, which is reported once its last bytes have been read.
    if (outgoing.state === 'open') {
      this.channel.write(Buffer.from(bytes), () => {
        this.unwritten--;
        this.backlog?.shrink();
        this.wake();
      });
    }
    this.isBlocked = outgoing.state !== 'open' || this.channel.writableLength > 0 || this.socket.writableNeedDrain;
    this.backlog?.grow();
    return !this.isBlocked;
  }

  protected sendEnd(): void {
    this.wantsEnd = true;
    this.wake();
  }

  protected setReading(reading: boolean): void {
    if (reading) this.channel.resume();
    else this.channel.pause();
  }

  protected release(): void {
    if (!this.isGone) this.channel.close();
    this.channel.resume();
    // ssh2 keeps the channel until the peer closes it too, which it need never do.
    this.internals._chunk = undefined;
    this.backlog?.shrinkTo(0);
    this.onRelease();
  }
}

export class Channels {
  private readonly socket: Duplex;
  private readonly open = new Set<ChannelStream>();

  /** Make it before ssh2 gets `socket`, so that a cut is seen here first. */
  constructor(socket: Duplex) {
    this.socket = socket;
    socket.on('drain', () => {
      // Whoever is woken goes last, so that one busy channel cannot starve the others.
      for (const stream of [...this.open]) {
        if (socket.writableNeedDrain) break;
        if (this.open.delete(stream)) this.open.add(stream);
        stream.wake();
      }
    });
    const cut = (): void => {
      for (const stream of this.open) stream.onGone();
    };
    // ssh2 never uses a connection that is half closed.
    socket.on('end', () => {
      cut();
      socket.end();
    });
    socket.on('close', cut);
  }

  /** Call it in the tick in which ssh2 hands over the channel. A server's channels have a `debtor`. */
  adopt(channel: Channel, onRelease: () => void, debtor?: Debtor): Stream {
    const release = (): void => {
      this.open.delete(stream);
      onRelease();
    };
    const stream = new ChannelStream(channel, this.socket, release, debtor);
    this.open.add(stream);
    return stream;
  }
}

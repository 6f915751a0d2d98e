import { Deadlines, Waiter } from '../../base/deadlines.ts';
import { asError } from '../../base/errors.ts';
import type { Address } from '../address.ts';
import type { Cancellation } from '../cancellation.ts';
import { borrowScratch, MAX_READ_BYTES, returnScratch } from '../scratch.ts';
import { Stream } from '../stream.ts';
import {
  calls,
  check,
  endpoint,
  familyOf,
  IN_PROGRESS,
  isOutOfDescriptors,
  KINDS,
  keepAlive,
  localAddress,
  makeTransparent,
  optionNumber,
  readEndpoint,
  setOption,
  steer,
  systemError,
  WOULD_BLOCK,
  withNewSocket,
} from './calls.ts';
import { shedOne } from './descriptors.ts';
import {
  askForTurn,
  closeWatched,
  FAILED,
  READ_TO_THE_END,
  READABLE,
  type Watcher,
  WRITABLE,
  watch,
  watchWrites,
} from './poller.ts';
import { KEEP_ALIVE_SECONDS, LISTEN_BACKLOG, type Listener, type SocketOptions, type TcpStream } from './types.ts';

const LEAST_READ_BYTES = 32 * 1024;
const READS_IN_A_TURN = 2;
const ACCEPTS_IN_A_TURN = 64;
const ACCEPT_RETRY_MS = 100;

/** Most connections end before keep-alive could matter, and are spared its system calls. */
const young = new Deadlines(1000);

class Youth extends Waiter {
  private readonly socket: NativeTcp;
  private readonly keepAliveSeconds: number;

  constructor(socket: NativeTcp, keepAliveSeconds: number) {
    super();
    this.keepAliveSeconds = keepAliveSeconds;
    this.socket = socket;
    young.push(this);
  }

  onDeadline(): void {
    this.socket.youth = undefined;
    try {
      keepAlive(this.socket.fd, this.keepAliveSeconds);
    } catch (error) {
      this.socket.abort(asError(error));
    }
  }
}

class NativeTcp extends Stream implements TcpStream, Watcher {
  readonly fd: number;
  awaitsTurn = false;
  readonly remote: Address;
  /** Set while the connection is being made. */
  onConnect: ((error?: Error) => void) | undefined;
  youth: Youth | undefined;
  isHandshaking = false;
  /** Nagle's algorithm holds back no first write, so a dialled socket needs TCP_NODELAY only from its second. */
  writesBeforeNoDelay = 0;

  private knownLocal: Address | undefined;
  private reading = false;
  /** READABLE and READ_TO_THE_END, kept from the events until the reads have caught up. */
  private unreadEvents = 0;
  /** Shrinks for a slow receiver, since what one read delivers may have to be queued. */
  private readBytes = LEAST_READ_BYTES;
  private unsent: Buffer[] | undefined;
  private endsWhenSent = false;
  /** An accepted socket is spared those events until a write falls short, which for most is never. */
  private watchesWrites: boolean;

  constructor(fd: number, remote: Address, isDialled: boolean) {
    super();
    this.fd = fd;
    this.remote = remote;
    this.watchesWrites = isDialled;
    watch(this, isDialled);
  }

  get local(): Address {
    this.knownLocal ??= localAddress(this.closed ? -1 : this.fd);
    return this.knownLocal;
  }

  override get descriptor(): number | undefined {
    return this.closed || this.unsent || this.isHandshaking ? undefined : this.fd;
  }

  override limitUnsent(bytes: number): void {
    if (this.closed) return;
    setOption(this.fd, 'TCP_NODELAY', 1);
    // Multipath TCP lacks this option on older kernels, and works without it.
    calls.setOption(this.fd, optionNumber('TCP_NOTSENT_LOWAT'), bytes);
  }

  override gatherReads(bytes: number): void {
    if (!this.closed) calls.setOption(this.fd, optionNumber('SO_RCVLOWAT'), bytes);
  }

  onEvents(flags: number): void {
    this.unreadEvents |= flags & (READABLE | READ_TO_THE_END);
    // Such a socket is writable once before its first write, and then not until the handshake is over.
    if (this.isHandshaking && !this.onConnect && flags & WRITABLE && !(flags & FAILED)) {
      this.isHandshaking = false;
      if (this.endsWhenSent) this.sendEnd();
    }
    // What arrived before a reset is still delivered, if somebody is reading.
    if (this.reading && this.unreadEvents) this.read();
    if (this.closed) return;
    if (flags & FAILED) {
      const status = calls.takeError(this.fd);
      this.abort(status < 0 ? systemError(status, this.onConnect ? 'connect' : 'read') : undefined);
    } else if (this.onConnect) {
      if (flags & WRITABLE) this.settle(undefined);
    } else if (flags & WRITABLE && this.unsent) this.flush(this.unsent);
  }

  onFault(error: Error): void {
    this.abort(error);
  }

  protected send(bytes: Buffer): boolean {
    if (this.unsent) {
      this.unsent.push(Buffer.from(bytes));
      return false;
    }
    if (this.writesBeforeNoDelay > 0 && --this.writesBeforeNoDelay === 0) setOption(this.fd, 'TCP_NODELAY', 1);
    const sent = this.writeSome(bytes);
    if (sent === bytes.length) return true;
    if (this.closed) return false;
    this.unsent = [Buffer.from(bytes.subarray(sent))];
    if (!this.watchesWrites) this.watchWrites();
    return false;
  }

  protected sendEnd(): void {
    this.endsWhenSent = true;
    // A shutdown would call off the handshake.
    if (this.unsent || this.isHandshaking) return;
    // When the peer has ended already, the close that follows sends our FIN.
    if (!this.ended) calls.shutdown(this.fd);
    this.endSent();
  }

  protected setReading(reading: boolean): void {
    this.reading = reading;
    if (reading && this.unreadEvents) askForTurn(this);
  }

  protected release(error: Error | undefined): void {
    this.reading = false;
    this.unsent = undefined;
    if (this.youth) young.remove(this.youth);
    closeWatched(this, error !== undefined);
    this.settle(error);
  }

  private watchWrites(): void {
    this.watchesWrites = true;
    const status = watchWrites(this);
    if (status < 0) this.abort(systemError(status, 'epoll_ctl'));
  }

  private settle(error: Error | undefined): void {
    const { onConnect } = this;
    this.onConnect = undefined;
    onConnect?.(error);
  }

  private read(): void {
    const scratch = borrowScratch();
    try {
      // One read of the full size is as long as the other sockets should have to wait.
      const reads = this.readBytes > MAX_READ_BYTES / READS_IN_A_TURN ? 1 : READS_IN_A_TURN;
      for (let i = 0; i < reads && this.reading && this.unreadEvents; i++) this.readInto(scratch);
    } finally {
      returnScratch(scratch);
    }
    if (this.reading && this.unreadEvents) askForTurn(this);
  }

  private readInto(scratch: Buffer): void {
    const most = this.readBytes;
    const length = calls.read(this.fd, scratch, most);
    if (length <= 0 || (length < most && this.unreadEvents === READABLE)) this.unreadEvents = 0;
    if (length > 0) {
      this.deliver(scratch.subarray(0, length));
      if (!this.reading) this.readBytes = Math.max(most / 2, LEAST_READ_BYTES);
      else if (length === most) this.readBytes = Math.min(most * 2, MAX_READ_BYTES);
    } else if (length === 0) {
      this.reading = false;
      this.deliverEnd();
    } else if (length !== WOULD_BLOCK) this.abort(systemError(length, 'read'));
  }

  private writeSome(bytes: Buffer): number {
    const sent = calls.write(this.fd, bytes);
    if (sent < 0 && sent !== WOULD_BLOCK && sent !== IN_PROGRESS) this.abort(systemError(sent, 'write'));
    return Math.max(sent, 0);
  }

  private flush(unsent: Buffer[]): void {
    for (let bytes = unsent[0]; bytes; bytes = unsent[0]) {
      const sent = this.writeSome(bytes);
      if (sent < bytes.length) {
        unsent[0] = bytes.subarray(sent);
        return;
      }
      unsent.shift();
    }
    this.unsent = undefined;
    if (this.endsWhenSent) this.sendEnd();
    else this.drained();
  }
}

export function connectTcp(to: Address, options: SocketOptions, cancellation?: Cancellation): Promise<TcpStream> {
  return new Promise((resolve, reject) => {
    if (cancellation?.reason) throw cancellation.reason;
    const family = familyOf(to.host);
    const { sendsAtOnce, mptcp, keepAliveSeconds = KEEP_ALIVE_SECONDS } = options;
    const stream = withNewSocket(family, mptcp ? KINDS.mptcp : KINDS.tcp, (fd) => {
      steer(fd, options);
      const source = options.source?.[family];
      if (source) {
        // Left to `connect`, a port need only be unique for its peer.
        if (!mptcp) setOption(fd, 'IP_BIND_ADDRESS_NO_PORT', 1);
        check(calls.bind(fd, family, source, 0), 'bind');
      }
      if (sendsAtOnce && options.fastOpen) setOption(fd, 'TCP_FASTOPEN_CONNECT', 1);
      else if (options.joinsLastAck && !mptcp) setOption(fd, 'TCP_QUICKACK', 0);
      const isPutOff = check(calls.connect(fd, family, to.host, to.port), 'connect') === 0;
      const socket = new NativeTcp(fd, to, true);
      socket.isHandshaking = isPutOff;
      return socket;
    });
    if (keepAliveSeconds > 0) stream.youth = new Youth(stream, keepAliveSeconds);
    stream.writesBeforeNoDelay = 2;
    let unlink: (() => void) | undefined;
    stream.onConnect = (error) => {
      unlink?.();
      if (error) reject(error);
      else resolve(stream);
    };
    unlink = cancellation?.onCancel((reason) => stream.abort(reason));
  });
}

export class NativeListener implements Listener, Watcher {
  readonly fd: number;
  awaitsTurn = false;
  readonly local: Address;
  private readonly accept: (stream: TcpStream) => void;
  private closed = false;
  private retry: NodeJS.Timeout | undefined;

  constructor(fd: number, accept: (stream: TcpStream) => void) {
    this.fd = fd;
    this.local = localAddress(fd);
    this.accept = accept;
    watch(this, false);
  }

  onEvents(): void {
    for (let i = 0; i < ACCEPTS_IN_A_TURN && !this.closed; i++) {
      const fd = calls.accept(this.fd, endpoint);
      if (fd === WOULD_BLOCK) return;
      if (fd >= 0) this.accept(this.adopt(fd));
      else if (!isOutOfDescriptors(fd) || !shedOne()) throw systemError(fd, 'accept');
    }
    askForTurn(this);
  }

  /** Those who wait in the backlog cause no new event, so the listener has to come back by itself. */
  onFault(): void {
    clearTimeout(this.retry);
    this.retry = setTimeout(() => askForTurn(this), ACCEPT_RETRY_MS).unref();
  }

  close(): void {
    this.closed = true;
    closeWatched(this);
  }

  private adopt(fd: number): TcpStream {
    try {
      return new NativeTcp(fd, readEndpoint(endpoint), false);
    } catch (error) {
      calls.close(fd, 1);
      throw error;
    }
  }
}

/** `adopt` takes the socket over unless it throws. With `joins`, the port is one that is open to further sockets. */
export function withListening<T>(at: Address, options: SocketOptions, joins: boolean, adopt: (fd: number) => T): T {
  const family = familyOf(at.host);
  const { keepAliveSeconds = KEEP_ALIVE_SECONDS } = options;
  return withNewSocket(family, options.mptcp ? KINDS.mptcp : KINDS.tcp, (fd) => {
    if (options.fastOpen) setOption(fd, 'TCP_FASTOPEN', LISTEN_BACKLOG);
    // Accepted sockets inherit these.
    steer(fd, options);
    setOption(fd, 'TCP_NODELAY', 1);
    if (keepAliveSeconds > 0) keepAlive(fd, keepAliveSeconds);
    setOption(fd, 'SO_REUSEADDR', 1);
    if (joins) setOption(fd, 'SO_REUSEPORT', 1);
    if (options.transparent) makeTransparent(fd, family);
    if (family === 6) setOption(fd, 'IPV6_V6ONLY', options.ipv6Only ? 1 : 0);
    check(calls.bind(fd, family, at.host, at.port), 'bind');
    check(calls.listen(fd, LISTEN_BACKLOG), 'listen');
    return adopt(fd);
  });
}

export async function listenTcp(
  at: Address,
  options: SocketOptions,
  accept: (stream: TcpStream) => void,
): Promise<NativeListener> {
  return withListening(at, options, false, (fd) => new NativeListener(fd, accept));
}

// Unix datagram sockets. There is no portable counterpart: Node has only the stream kind.
import { lstatSync, rmSync } from 'node:fs';
import { constants } from 'node:os';
import { calls, check, KINDS, setOption, UNIX, withNewSocket } from './calls.ts';
import { askForTurn, closeWatched, type Watcher, watch } from './poller.ts';
import { SERVING_BUFFER_BYTES } from './types.ts';

const BATCH = 16;
/** A longer datagram is cut to this. */
const inbox = Buffer.allocUnsafeSlow(65_536);
const sender = Buffer.allocUnsafeSlow(128);

/** `bytes` and `from` are copies. `from` is empty for a sender that has no name, and so cannot be answered. */
type Receiver = (bytes: Buffer, from: Buffer) => void;

export class UnixSocket implements Watcher {
  readonly fd: number;
  awaitsTurn = false;
  private readonly receive: Receiver | undefined;
  private readonly path: string | undefined;
  private closed = false;

  private constructor(fd: number, path?: string, receive?: Receiver) {
    this.fd = fd;
    this.path = path;
    this.receive = receive;
    watch(this, false);
  }

  /** One without a name, for sending. */
  static open(): UnixSocket {
    return withNewSocket(UNIX, KINDS.udp, (fd) => new UnixSocket(fd));
  }

  /** Takes the place of a socket that a process has left behind, but of no other file. */
  static bind(path: string, receive: Receiver): UnixSocket {
    return withNewSocket(UNIX, KINDS.udp, (fd) => {
      const name = Buffer.from(path);
      const isStale =
        lstatSync(path, { throwIfNoEntry: false })?.isSocket() &&
        calls.sendUnix(fd, name, Buffer.alloc(0)) === -constants.errno.ECONNREFUSED;
      if (isStale) rmSync(path);
      setOption(fd, 'SO_SNDBUF', SERVING_BUFFER_BYTES);
      check(calls.bindUnix(fd, name), 'bind');
      return new UnixSocket(fd, path, receive);
    });
  }

  send(bytes: Buffer, to: Buffer): boolean {
    return !this.closed && to.length > 0 && calls.sendUnix(this.fd, to, bytes) >= 0;
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    try {
      if (this.path) rmSync(this.path);
    } catch {
      // The next process removes it.
    }
    closeWatched(this);
  }

  onEvents(): void {
    for (let count = 0; count < BATCH && !this.closed; count++) {
      const length = calls.receiveUnix(this.fd, inbox, sender);
      if (length < 0) return;
      this.receive?.(Buffer.from(inbox.subarray(0, length)), Buffer.from(sender.subarray(1, 1 + sender.readUInt8())));
    }
    askForTurn(this);
  }

  onFault(): void {
    askForTurn(this);
  }
}

// The recording point's sockets. They are asked in turn, not waited for, so that it knows when each was last empty.
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { core } from '../net/core.ts';
import {
  calls,
  check,
  endpoint,
  KINDS,
  localAddress,
  setOption,
  WOULD_BLOCK,
  withNewSocket,
} from '../net/sockets/calls.ts';
import { LOOPBACK } from './site.ts';

/** More than a socket holds, so that no read ends inside a cell. */
const READ_BYTES = 8 * 2 ** 20;
const BACKLOG = 128;

/** Milliseconds since 1970, like the kernel's timestamps. */
export const now = (): number => performance.timeOrigin + performance.now();

export interface Reading {
  /** Empty if nothing waits, and absent once the peer has ended or failed. */
  readonly bytes?: Buffer;
  readonly askedAt: number;
  /** Of the last byte. */
  readonly arrivedAt: number;
}

export interface PolledSocket {
  read(): Reading;
  /** Returns how many bytes it took. */
  write(bytes: Buffer): number;
  close(): void;
}

interface PolledSockets {
  readonly timestamps: 'kernel' | 'process';
  listen(): Promise<{ port: number; accept(): PolledSocket | undefined }>;
  connect(port: number): PolledSocket;
}

const NOTHING = Buffer.alloc(0);

function native(): PolledSockets {
  const [space, times] = [Buffer.allocUnsafeSlow(READ_BYTES), new Float64Array(2)];
  const wrap = (fd: number): PolledSocket => ({
    read() {
      const count = calls.readTimed(fd, space, times);
      const bytes = count > 0 ? Buffer.from(space.subarray(0, count)) : count === WOULD_BLOCK ? NOTHING : undefined;
      return { bytes, askedAt: times[0] as number, arrivedAt: times[1] as number };
    },
    write: (bytes) => Math.max(0, calls.write(fd, bytes)),
    close: () => calls.close(fd, 0),
  });
  const open = (start: (fd: number) => void): number =>
    withNewSocket(4, KINDS.tcp, (fd) => {
      setOption(fd, 'TCP_NODELAY', 1);
      setOption(fd, 'SO_TIMESTAMPNS', 1);
      start(fd);
      return fd;
    });
  return {
    timestamps: 'kernel',
    async listen() {
      const listener = open((fd) => {
        check(calls.bind(fd, 4, LOOPBACK, 0), 'bind');
        check(calls.listen(fd, BACKLOG), 'listen');
      });
      return {
        port: localAddress(listener).port,
        accept() {
          const fd = calls.accept(listener, endpoint);
          return fd < 0 ? undefined : wrap(fd);
        },
      };
    },
    connect: (port) => wrap(open((fd) => check(calls.connect(fd, 4, LOOPBACK, port), 'connect'))),
  };
}

function portable(): PolledSockets {
  function wrap(socket: Socket): PolledSocket {
    socket.on('error', () => {});
    return {
      read() {
        const bytes = socket.read() ?? (socket.readable ? NOTHING : undefined);
        return { bytes, askedAt: now(), arrivedAt: now() };
      },
      write(bytes) {
        if (socket.writableNeedDrain) return 0;
        socket.write(bytes);
        return bytes.length;
      },
      close: () => socket.destroySoon(),
    };
  }
  return {
    timestamps: 'process',
    async listen() {
      const waiting: PolledSocket[] = [];
      const server = createServer({ noDelay: true }, (socket) => waiting.push(wrap(socket)));
      await once(server.listen(0, LOOPBACK), 'listening');
      return { port: (server.address() as AddressInfo).port, accept: () => waiting.shift() };
    },
    connect: (port) => wrap(connect({ host: LOOPBACK, port, noDelay: true })),
  };
}

export const polledSockets = (): PolledSockets => (core ? native() : portable());

// What the main process and the QUIC process say to each other.
//   message: length u32 ‖ kind u8 ‖ id u32 ‖ number u32 ‖ body        length counts the body
import type { Duplex } from 'node:stream';
import type { Peer } from '../../net/packets.ts';

/** `id` is a connection's, unless a listener's is named. From Data on, `number` is a stream's. */
export const Kind = {
  /** To the child. Body: ClientSettings. */
  Dial: 0,
  /** To the child, with a listener's id. Body: ServerSettings, or nothing to accept no more. */
  Listen: 1,
  /** A UDP payload. On a server the id is a listener's, and the first `number` bytes are the peer. */
  Packet: 2,
  /** From the child. Body: Handshake. On a server, `number` is the listener's id. */
  Established: 3,
  /** From the child: the peer allows few more streams. */
  Crowded: 4,
  /** From the child, the body is the cause. */
  Close: 5,
  Datagram: 6,
  Data: 7,
  Open: 8,
  /** Body: u32, bytes of Data that have been passed on. */
  Credit: 9,
  End: 10,
  /** From the child: the peer has ended, and has acknowledged all or takes no more. */
  Done: 11,
  /** To the child: end, and read no more. */
  Leave: 12,
  Reset: 13,
} as const;

export type Role = 'client' | 'server';

export interface ClientSettings {
  readonly alpn: readonly string[];
  /** Absent for an IP address. */
  readonly serverName?: string;
  readonly verifiesChain: boolean;
  readonly ca?: string;
}

export interface ServerSettings {
  readonly alpn: readonly string[];
  readonly cert: string;
  readonly key: string;
  readonly port: number;
}

export interface Handshake {
  readonly maxDatagram: number;
  /** The server's, as DER in base64. */
  readonly certificate?: string;
  readonly peer?: Peer;
}

/** The bytes of one stream, one way, that may be on their way or waiting on the other side of the pipe. */
export const WINDOW_BYTES = 256 * 1024;
export const NOTHING: Buffer = Buffer.alloc(0);

const HEADER_BYTES = 13;
const MAX_BODY_BYTES = 4 * 1024 * 1024;
/** Beyond this, packets and datagrams are dropped. Streams have their windows. */
const MAX_BACKLOG_BYTES = 8 * 1024 * 1024;

export const toJson = (value: unknown): Buffer => Buffer.from(JSON.stringify(value));
export const peerBytes = ({ host, port, localHost = '' }: Peer): Buffer => Buffer.from(`${host} ${port} ${localHost}`);

export function readPeer(body: Buffer, length: number): Peer {
  const [host = '', port, localHost] = body.toString('latin1', 0, length).split(' ');
  return { host, port: Number(port), localHost: localHost || undefined };
}

export function creditOf(bytes: number): Buffer {
  const body = Buffer.allocUnsafe(4);
  body.writeUInt32BE(bytes);
  return body;
}

export type OnMessage = (kind: number, id: number, number: number, body: Buffer) => void;

export class Pipe {
  private readonly duplex: Duplex;
  private batch: Buffer[] = [];
  private batchBytes = 0;
  private rest = NOTHING;

  /** If `onMessage` throws, the pipe fails. */
  constructor(duplex: Duplex, onMessage: OnMessage) {
    this.duplex = duplex;
    duplex.on('data', (bytes: Buffer) => {
      try {
        this.read(this.rest.length > 0 ? Buffer.concat([this.rest, bytes]) : bytes, onMessage);
      } catch (error) {
        duplex.destroy(error as Error);
      }
    });
  }

  get isCongested(): boolean {
    return this.duplex.writableLength + this.batchBytes > MAX_BACKLOG_BYTES;
  }

  /** The body is borrowed, and `prefix` goes before it. All of one turn of the event loop leaves in one write. */
  send(kind: number, id: number, number = 0, body: Uint8Array = NOTHING, prefix = NOTHING): void {
    const message = Buffer.allocUnsafe(HEADER_BYTES + prefix.length + body.length);
    message.writeUInt32BE(prefix.length + body.length);
    message[4] = kind;
    message.writeUInt32BE(id, 5);
    message.writeUInt32BE(number, 9);
    message.set(prefix, HEADER_BYTES);
    message.set(body, HEADER_BYTES + prefix.length);
    this.batchBytes += message.length;
    if (this.batch.push(message) === 1) setImmediate(() => this.flush());
  }

  flush(): void {
    if (this.batch.length > 0 && this.duplex.writable) this.duplex.write(Buffer.concat(this.batch));
    this.batch = [];
    this.batchBytes = 0;
  }

  private read(bytes: Buffer, onMessage: OnMessage): void {
    let at = 0;
    while (bytes.length - at >= HEADER_BYTES) {
      const length = bytes.readUInt32BE(at);
      if (length > MAX_BODY_BYTES) throw new Error('a message is too long');
      const end = at + HEADER_BYTES + length;
      if (end > bytes.length) break;
      const body = bytes.subarray(at + HEADER_BYTES, end);
      onMessage(bytes[at + 4] as number, bytes.readUInt32BE(at + 5), bytes.readUInt32BE(at + 9), body);
      at = end;
    }
    this.rest = at === bytes.length ? NOTHING : bytes.subarray(at);
  }
}

// v2ray's Mux.Cool, without I/O. A frame is length(2) ‖ id(2) ‖ status(1) ‖ options(1) ‖ target, and with the data option
// also length(2) ‖ data. Only a session's first frame has a target: network(1) ‖ port(2) ‖ type(1) ‖ host.
import { NetError } from '../../net/errors.ts';

export const NEW = 1;
export const KEEP = 2;
export const END = 3;
const KEEP_ALIVE = 4;
const HAS_DATA = 1;
const HAS_ERROR = 2;
const TCP = 1;
const MAX_META_BYTES = 512;
export const MAX_DATA_BYTES = 0xffff;

/** TCP to 127.0.0.1:0, as v2ray-plugin writes it. Every server has one place to go, and ignores this. */
const TARGET = Buffer.from([TCP, 0, 0, 1, 127, 0, 0, 1]);
/** The bytes that `opensMux` may need. */
export const OPENING_BYTES = 11;

export const overheadOf = (status: number): number => 8 + (status === NEW ? TARGET.length : 0);

/** Returns the offset after the frame. */
export function writeMuxFrame(
  id: number,
  status: number,
  body: Buffer | Error | undefined,
  out: Buffer,
  at = 0,
): number {
  const target = status === NEW ? TARGET.copy(out, at + 6) : 0;
  out.writeUInt16BE(4 + target, at);
  out.writeUInt16BE(id, at + 2);
  out[at + 4] = status;
  out[at + 5] = body instanceof Error ? HAS_ERROR : body ? HAS_DATA : 0;
  if (!body || body instanceof Error) return at + 6 + target;
  const start = out.writeUInt16BE(body.length, at + 6 + target);
  return start + body.copy(out, start);
}

/** Whether a stream starts with a new session, or nothing while that is open. Random bytes do once in 2^45. */
export function opensMux(bytes: Buffer): boolean | undefined {
  const [high, length, , , status = NEW, options = 0, network = TCP, , , type, nameBytes] = bytes;
  if (high !== 0 || status !== NEW || options > HAS_DATA || network !== TCP) return false;
  if (nameBytes === undefined) return undefined;
  return length === (type === 1 ? 12 : type === 2 ? 9 + nameBytes : type === 3 ? 24 : -1);
}

export interface MuxSink {
  onOpen(id: number): void;
  /** `bytes` is borrowed. */
  onBytes(id: number, bytes: Buffer): void;
  onFinish(id: number, hasError: boolean): void;
}

/** Passes data on as it arrives, so it keeps one header at most. */
export class MuxReader {
  private readonly sink: MuxSink;
  private kept: Buffer | undefined;
  private left = 0;
  /** Whose data is under way. Nobody's, in a frame whose data means nothing. */
  private id: number | undefined;

  constructor(sink: MuxSink) {
    this.sink = sink;
  }

  /** Throws if the peer breaks the protocol. */
  read(bytes: Buffer): void {
    let at = 0;
    while (at < bytes.length) {
      if (this.left > 0) {
        const data = bytes.subarray(at, at + this.left);
        at += data.length;
        this.left -= data.length;
        if (this.id !== undefined) this.sink.onBytes(this.id, data);
        continue;
      }
      const { kept } = this;
      const next = bytes.subarray(at, at + MAX_META_BYTES + 4);
      const head = kept ? Buffer.concat([kept, next]) : next;
      const used = this.readHeader(head);
      this.kept = used === undefined ? Buffer.from(head) : undefined;
      if (used === undefined) return;
      at += used - (kept?.length ?? 0);
    }
  }

  private readHeader(head: Buffer): number | undefined {
    if (head.length < 6) return undefined;
    const length = head.readUInt16BE(0);
    const id = head.readUInt16BE(2);
    const status = head[4] as number;
    const options = head[5] as number;
    if (length < 4 || length > MAX_META_BYTES || status < NEW || status > KEEP_ALIVE) {
      throw new NetError('EPROTO', "this is not v2ray's mux: both ends have to agree on it");
    }
    const end = 2 + length + (options & HAS_DATA ? 2 : 0);
    if (head.length < end) return undefined;
    if (status === NEW && (length < 8 || head[6] !== TCP)) throw new NetError('EPROTO', 'a mux session is not for TCP');
    this.left = options & HAS_DATA ? head.readUInt16BE(end - 2) : 0;
    this.id = status === NEW || status === KEEP ? id : undefined;
    if (status === NEW) this.sink.onOpen(id);
    else if (status === END) this.sink.onFinish(id, (options & HAS_ERROR) !== 0);
    return end;
  }
}

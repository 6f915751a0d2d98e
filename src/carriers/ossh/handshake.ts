// One direction of an SSH handshake: lines up to the version, then packets up to NEWKEYS.
// A packet is length u32 ‖ padding length u8 ‖ payload ‖ padding.
import { randomBytes, randomInt } from 'node:crypto';
import { NetError } from '../../net/errors.ts';

/** Our own: in place of a version line, it says that another protocol follows, and that RC4 never stops. */
export const NOT_SSH = Buffer.from('NOT-SSH\r\n');

const MAX_LINE_BYTES = 1024;
const MAX_FILLER_LINE_BYTES = 512;
const MAX_FILLER_BYTES = 8192;
const MAX_SKIPPED_BYTES = 4 * MAX_FILLER_BYTES;
const MAX_PACKET_BYTES = 262_144;
const NEWKEYS = 21;
const PACKET_HEAD_BYTES = 5;

export const startsSsh = (bytes: Buffer): boolean => bytes.toString('latin1', 0, 4) === 'SSH-';

const broken = (what: string): Error => new NetError('EPROTO', `the obfuscated handshake has ${what}`);

/** Lines of zeros, which hide the length of the server's version line. */
export function fillerLines(): Buffer {
  const filler = Buffer.alloc(randomInt(2, MAX_FILLER_BYTES + 1));
  // From the end, in such steps that the first line has room for its CR LF too.
  for (let end = filler.length; end >= 2; end -= MAX_FILLER_LINE_BYTES - 1) filler.write('\r\n', end - 2);
  return filler;
}

function withPadding(payload: Buffer, extraBlocks: (room: number) => number): Buffer {
  const least = 4 + (-(PACKET_HEAD_BYTES + payload.length + 4) & 7);
  const padding = least + 16 * extraBlocks((255 - least) >> 4);
  const packet = Buffer.concat([Buffer.alloc(PACKET_HEAD_BYTES), payload, randomBytes(padding)]);
  packet.writeUInt32BE(packet.length - 4);
  packet[4] = padding;
  return packet;
}

/** Psiphon pads to any length, and OpenSSH takes only multiples of 8. The exchange hash covers no padding. */
export const plainPacket = (payload: Buffer): Buffer => withPadding(payload, () => 0);

export const paddedPacket = (payload: Buffer): Buffer => withPadding(payload, (room) => randomInt(room + 1));

export class Handshake {
  stage: 'lines' | 'packets' | 'done' | 'notSsh' = 'lines';
  private readonly frame: (payload: Buffer) => Buffer;
  private held: Buffer[] = [];
  private heldBytes = 0;
  private neededBytes = 0;
  private skippedBytes = 0;

  constructor(frame: (payload: Buffer) => Buffer) {
    this.frame = frame;
  }

  /** Returns what is complete, framed anew and without filler, and how many of the last bytes follow the handshake. */
  push(bytes: Buffer): { complete: Buffer; after: number } {
    this.held.push(Buffer.from(bytes));
    this.heldBytes += bytes.length;
    if (this.heldBytes < this.neededBytes) return { complete: Buffer.alloc(0), after: 0 };
    const out: Buffer[] = [];
    let rest = Buffer.concat(this.held);
    while (this.stage === 'lines' || this.stage === 'packets') {
      const used = this.stage === 'lines' ? this.readLine(rest, out) : this.readPacket(rest, out);
      if (used === 0) {
        [this.held, this.heldBytes] = [[rest], rest.length];
        return { complete: Buffer.concat(out), after: 0 };
      }
      rest = rest.subarray(used);
    }
    this.held = [];
    return { complete: Buffer.concat(out), after: rest.length };
  }

  private readLine(bytes: Buffer, out: Buffer[]): number {
    const line = bytes.subarray(0, bytes.indexOf('\n') + 1);
    if ((line.length || bytes.length) > MAX_LINE_BYTES) throw broken('too long a line');
    if (startsSsh(line)) {
      out.push(line);
      this.stage = 'packets';
    } else if (line.equals(NOT_SSH)) this.stage = 'notSsh';
    else this.skippedBytes += line.length;
    if (this.skippedBytes > MAX_SKIPPED_BYTES) throw broken('no version line');
    return line.length;
  }

  private readPacket(bytes: Buffer, out: Buffer[]): number {
    this.neededBytes = PACKET_HEAD_BYTES;
    if (bytes.length < this.neededBytes) return 0;
    const [length, padding] = [bytes.readUInt32BE(), bytes.readUInt8(4)];
    if (length > MAX_PACKET_BYTES || padding + 1 >= length) throw broken('a packet of an impossible length');
    this.neededBytes = 4 + length;
    if (bytes.length < this.neededBytes) return 0;
    out.push(this.frame(bytes.subarray(PACKET_HEAD_BYTES, 4 + length - padding)));
    if (bytes[PACKET_HEAD_BYTES] === NEWKEYS) this.stage = 'done';
    return 4 + length;
  }
}

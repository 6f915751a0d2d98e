// The two containers of captures: pcap (draft-ietf-opsawg-pcap) and pcapng (draft-ietf-opsawg-pcapng).
import { UsageError } from '../base/errors.ts';

const MAX_RECORD_BYTES = 16 * 2 ** 20;
const MAX_INTERFACES = 4096;

const PCAP_TICKS_A_SECOND = new Map([
  [0xa1b2c3d4, 1e6],
  [0xa1b23c4d, 1e9],
]);
const BLOCK = { section: 0x0a0d0d0a, interface: 1, oldPacket: 2, simplePacket: 3, packet: 6 };
const BYTE_ORDER_MARK = 0x1a2b3c4d;
const OPTION = { resolution: 9, offset: 14 };

export interface Frame {
  readonly link: number;
  /** Apart, since one number cannot hold nanoseconds since 1970. */
  readonly seconds: number;
  readonly fraction: number;
  /** What was kept of the frame, and how long it was. */
  readonly bytes: Buffer;
  readonly length: number;
}

interface Interface {
  readonly link: number;
  ticks: bigint;
  offset: number;
}

/** Takes a file in pieces of any size, and holds at most one record. */
export class RecordReader {
  private readonly onFrame: (frame: Frame) => void;
  private pending: Buffer = Buffer.alloc(0);
  private format: 'pcap' | 'pcapng' | undefined;
  private littleEndian = true;
  private interfaces: Interface[] = [];

  constructor(onFrame: (frame: Frame) => void) {
    this.onFrame = onFrame;
  }

  push(piece: Buffer): void {
    this.pending = Buffer.concat([this.pending, piece]);
    for (let used = this.next(); used > 0; used = this.next()) this.pending = this.pending.subarray(used);
  }

  /** Returns whether the last record was cut. */
  end(): boolean {
    if (!this.format) throw new UsageError('it is too short to be a capture');
    return this.pending.length > 0;
  }

  private u16(at: number): number {
    return this.littleEndian ? this.pending.readUInt16LE(at) : this.pending.readUInt16BE(at);
  }

  private u32(at: number): number {
    return this.littleEndian ? this.pending.readUInt32LE(at) : this.pending.readUInt32BE(at);
  }

  /** Returns the bytes that it used: none if the next record is not whole yet. */
  private next(): number {
    if (this.format === 'pcap') return this.pcapRecord();
    if (this.format === 'pcapng') return this.block();
    if (this.pending.length < 24) return 0;
    if (this.u32(0) === BLOCK.section) {
      this.format = 'pcapng';
      return this.block();
    }
    // magic(4) version(4) unused(8) snap length(4) flags and link type(4)
    this.littleEndian = PCAP_TICKS_A_SECOND.has(this.pending.readUInt32LE(0));
    const ticks = PCAP_TICKS_A_SECOND.get(this.u32(0));
    if (!ticks) throw new UsageError('it is neither pcap nor pcapng: record one with tcpdump -w');
    this.format = 'pcap';
    this.interfaces = [{ link: this.u32(20) & 0xffff, ticks: BigInt(ticks), offset: 0 }];
    return 24;
  }

  private holds(size: number): boolean {
    if (size > MAX_RECORD_BYTES) throw new UsageError(`it is damaged: a record claims ${size} bytes`);
    return this.pending.length >= size;
  }

  // seconds(4) ticks(4) kept(4) length(4) frame
  private pcapRecord(): number {
    if (!this.holds(16) || !this.holds(16 + this.u32(8))) return 0;
    const [{ link, ticks }, end] = [this.interfaceAt(0), 16 + this.u32(8)];
    const [seconds, fraction] = [this.u32(0), this.u32(4) / Number(ticks)];
    this.onFrame({ link, seconds, fraction, bytes: this.pending.subarray(16, end), length: this.u32(12) });
    return end;
  }

  // type(4) size(4) body size(4)
  private block(): number {
    if (!this.holds(12)) return 0;
    const type = this.u32(0);
    if (type === BLOCK.section) this.littleEndian = this.pending.readUInt32LE(8) === BYTE_ORDER_MARK;
    const size = this.u32(4);
    if (!this.holds(size)) return 0;
    if (size < 12 || size % 4 !== 0 || this.u32(size - 4) !== size) throw damagedBlock();
    if (type === BLOCK.section) this.interfaces = [];
    else if (type === BLOCK.interface) this.addInterface(size - 4);
    else if (type === BLOCK.packet) this.packet(this.u32(8), size - 4);
    else if (type === BLOCK.oldPacket) this.packet(this.u16(8), size - 4);
    else if (type === BLOCK.simplePacket) throw new UsageError('its packets have no times');
    return size;
  }

  // link type(2) unused(2) snap length(4), then options: code(2) length(2) value, padded to four
  private addInterface(end: number): void {
    if (end < 16) throw damagedBlock();
    if (this.interfaces.length >= MAX_INTERFACES) throw new UsageError(`it has over ${MAX_INTERFACES} interfaces`);
    const added: Interface = { link: this.u16(8), ticks: 1_000_000n, offset: 0 };
    for (let at = 16; at + 8 <= end; at += 4 + Math.ceil(this.u16(at + 2) / 4) * 4) {
      const value = this.pending.subarray(at + 4, end);
      if (this.u16(at) === OPTION.resolution) {
        added.ticks = (value.readUInt8() & 0x80 ? 2n : 10n) ** BigInt(value.readUInt8() & 0x7f);
      } else if (this.u16(at) === OPTION.offset && value.length >= 8) {
        added.offset = Number(this.littleEndian ? value.readBigInt64LE() : value.readBigInt64BE());
      }
    }
    this.interfaces.push(added);
  }

  // interface(4) time, high half first(8) kept(4) length(4) frame
  private packet(index: number, end: number): void {
    if (end < 28 || 28 + this.u32(20) > end) throw damagedBlock();
    const { link, ticks, offset } = this.interfaceAt(index);
    const time = (BigInt(this.u32(12)) << 32n) | BigInt(this.u32(16));
    const [seconds, fraction] = [Number(time / ticks) + offset, Number(time % ticks) / Number(ticks)];
    this.onFrame({
      link,
      seconds,
      fraction,
      bytes: this.pending.subarray(28, 28 + this.u32(20)),
      length: this.u32(24),
    });
  }

  private interfaceAt(index: number): Interface {
    const found = this.interfaces[index];
    if (!found) throw new UsageError('it is damaged: a packet names an interface that it does not have');
    return found;
  }
}

const damagedBlock = (): Error => new UsageError('it is damaged: the lengths in a block do not agree');

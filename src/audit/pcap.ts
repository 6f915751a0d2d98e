// Reads a capture into what an observer has: the time, size and direction of each packet that carries something.
import { createReadStream } from 'node:fs';
import { pipeline, Readable } from 'node:stream';
import { constants, createGunzip } from 'node:zlib';
import { codeOf, messageOf, UsageError } from '../base/errors.ts';
import { whyUnreadable } from '../base/files.ts';
import { type End, knowsLink, readSegment, type Segment } from './pcap-frames.ts';
import { type Frame, RecordReader } from './pcap-records.ts';
import type { Packet } from './report.ts';

/** `bytes` counts after decompression. */
export const CAPTURE_BOUNDS = { bytes: 8 * 2 ** 30, packets: 2_000_000, flows: 100_000 };
/** The most of a first flight that one packet of an ordinary path holds. */
const FIRST_FLIGHT_BYTES = 1460;
const [FIRST_UNPRIVILEGED_PORT, FIRST_EPHEMERAL_PORT] = [1024, 32_768];

export interface CapturedPacket extends Packet {
  /** Numbers the connections and UDP flows from 0. */
  readonly flow: number;
}

export interface Capture {
  /** In order of time, which starts at the first of them. */
  readonly packets: readonly CapturedPacket[];
  /** The client's first payload on each TCP connection whose handshake and first packet were recorded whole. */
  readonly firstFlights: readonly Buffer[];
  /** What was left out, for the user to read. */
  readonly warnings: readonly string[];
}

interface Flow {
  readonly index: number;
  readonly client: string;
  awaitsFirstFlight: boolean;
}

const nameOf = ({ host, port }: End): string => `${host}:${port}`;
const portClass = ({ port }: End): number =>
  Number(port >= FIRST_UNPRIVILEGED_PORT) + Number(port >= FIRST_EPHEMERAL_PORT);

/** Whoever sent the SYN; else the end whose port looks less like a service's; else whoever spoke first. */
function clientOf({ from, to, opener }: Segment): End {
  if (opener) return opener === 'from' ? from : to;
  return portClass(from) >= portClass(to) ? from : to;
}

class Collector {
  private readonly bounds: typeof CAPTURE_BOUNDS;
  private readonly packets: (CapturedPacket & { time: number })[] = [];
  private readonly firstFlights: Buffer[] = [];
  private readonly flows = new Map<string, Flow>();
  private origin: number | undefined;
  private unknownLink: number | undefined;
  private skipped = 0;

  constructor(bounds: typeof CAPTURE_BOUNDS) {
    this.bounds = bounds;
  }

  add(frame: Frame): void {
    const segment = readSegment(frame);
    if (!segment) {
      if (!knowsLink(frame.link)) this.unknownLink = frame.link;
      this.skipped++;
      return;
    }
    const [flow, { size, payload }] = [this.flowOf(segment), segment];
    if (size === 0) return;
    if (this.packets.length >= this.bounds.packets) throw tooLarge(`${this.bounds.packets} packets`);
    const up = nameOf(segment.from) === flow.client;
    this.origin ??= frame.seconds;
    const time = (frame.seconds - this.origin + frame.fraction) * 1000;
    this.packets.push({ time, size, direction: up ? 'up' : 'down', flow: flow.index });
    if (!up || !flow.awaitsFirstFlight) return;
    flow.awaitsFirstFlight = false;
    const wanted = Math.min(size, FIRST_FLIGHT_BYTES);
    if (payload.length >= wanted) this.firstFlights.push(Buffer.from(payload.subarray(0, wanted)));
  }

  private flowOf(segment: Segment): Flow {
    const key = segment.protocol + [nameOf(segment.from), nameOf(segment.to)].sort().join();
    let flow = this.flows.get(key);
    if (flow) return flow;
    if (this.flows.size >= this.bounds.flows) throw tooLarge(`${this.bounds.flows} flows`);
    flow = { index: this.flows.size, client: nameOf(clientOf(segment)), awaitsFirstFlight: Boolean(segment.opener) };
    this.flows.set(key, flow);
    return flow;
  }

  finish(wasCut: boolean): Capture {
    const { packets, firstFlights, skipped, unknownLink } = this;
    const start = packets.sort((one, other) => one.time - other.time)[0]?.time;
    if (start === undefined) {
      if (unknownLink !== undefined)
        throw new UsageError(`its link type, ${unknownLink}, is not one that winnow reads`);
      throw new UsageError('it holds no TCP or UDP payload, or its snap length cut the headers: use tcpdump -s 128');
    }
    for (const packet of packets) packet.time -= start;
    const warnings: string[] = [];
    if (wasCut) warnings.push('its last record is cut, and was left out');
    if (skipped > 0) warnings.push(`frames with no TCP or UDP header were left out: ${skipped}`);
    return { packets, firstFlights, warnings };
  }
}

const tooLarge = (bound: string): Error => new UsageError(`it holds over ${bound}: take a part of it, with tcpdump -c`);

/** Goes by content, not by name, and never seeks, so that a pipe will do. */
async function* decompressed(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const pieces = source[Symbol.asyncIterator]();
  try {
    const first = await pieces.next();
    if (first.done) return;
    async function* whole(): AsyncGenerator<Buffer> {
      for (let piece = first as IteratorResult<Buffer>; !piece.done; piece = await pieces.next()) yield piece.value;
    }
    // No capture starts with gzip's first byte. The flush mode lets a cut file give what it has.
    if (first.value[0] !== 0x1f) yield* whole();
    else yield* pipeline(Readable.from(whole()), createGunzip({ finishFlush: constants.Z_SYNC_FLUSH }), () => {});
  } finally {
    await pieces.return?.();
  }
}

/** Throws a UsageError for what is no capture, is damaged, holds nothing of use or exceeds `bounds`. */
export async function parseCapture(source: AsyncIterable<Buffer>, bounds = CAPTURE_BOUNDS): Promise<Capture> {
  const collector = new Collector(bounds);
  const records = new RecordReader((frame) => collector.add(frame));
  let bytes = 0;
  try {
    for await (const piece of decompressed(source)) {
      bytes += piece.length;
      if (bytes > bounds.bytes) throw tooLarge(`${bounds.bytes} bytes`);
      records.push(piece);
    }
  } catch (error) {
    throw codeOf(error)?.startsWith('Z_') ? new UsageError(`its gzip is damaged: ${messageOf(error)}`) : error;
  }
  return collector.finish(records.end());
}

/** Errors and warnings name the file. */
export async function readCapture(path: string): Promise<Capture> {
  try {
    const capture = await parseCapture(createReadStream(path));
    return { ...capture, warnings: capture.warnings.map((warning) => `${path}: ${warning}`) };
  } catch (error) {
    if (error instanceof UsageError) throw new UsageError(`${path}: ${error.message}`);
    throw codeOf(error) ? new UsageError(`cannot read ${path}: ${whyUnreadable(error)}`) : error;
  }
}

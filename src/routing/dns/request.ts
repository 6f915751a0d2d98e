// A client's query, and the replies that are made for it.
import { ipBytes } from '../../net/ip.ts';
import type { Hosts } from '../../net/resolver.ts';
import { HEADER_BYTES, IS_REPLY, questionOf, RCODE, recordsIn, TRUNCATED, TYPE } from './messages.ts';

const OPCODE = 0x7800;
const RECURSION_DESIRED = 0x0100;
const RECURSION_AVAILABLE = 0x0080;
/** "Authentic data" and "checking disabled", which a client that cares for DNSSEC sets. */
const DNSSEC_FLAGS = 0x0030;
const DNSSEC_OK = 0x8000;
const INTERNET = 1;
const NOT_FORWARDED: readonly number[] = [TYPE.IXFR, TYPE.AXFR, TYPE.ANY];
/** The question's name, by its offset. */
const SAME_NAME = 0xc000 | HEADER_BYTES;

const PLAIN_DATAGRAM_BYTES = 512;
/** What fits the smallest IPv6 packet, and so is never fragmented. */
const MAX_DATAGRAM_BYTES = 1232;
const FIXED_TTL_SECONDS = 60;

function words(...values: number[]): Buffer {
  const bytes = Buffer.alloc(2 * values.length);
  for (const [index, value] of values.entries()) bytes.writeUInt16BE(value, 2 * index);
  return bytes;
}

export class Request {
  /** In lower case, without the final dot. */
  readonly name: string = '';
  readonly type: number = 0;
  /** The response code, if the query cannot be served. */
  readonly fault: number | undefined;
  readonly datagramLimit: number = PLAIN_DATAGRAM_BYTES;
  private readonly id: number;
  private readonly flags: number;
  /** As the client spelled it, and in lower case. Both are empty if it cannot be read. */
  private readonly question: Buffer;
  private readonly plainQuestion: Buffer;
  /** Absent if the client does not speak EDNS (RFC 6891). */
  private readonly ednsFlags: number | undefined;

  /** Nothing for what must get no answer: replying to a reply could start a loop. `bytes` is borrowed. */
  static read(bytes: Buffer): Request | undefined {
    return bytes.length < HEADER_BYTES || bytes.readUInt16BE(2) & IS_REPLY ? undefined : new Request(bytes);
  }

  private constructor(bytes: Buffer) {
    this.id = bytes.readUInt16BE(0);
    this.flags = bytes.readUInt16BE(2);
    const question = Buffer.from(questionOf(bytes) ?? '', 'latin1');
    this.plainQuestion = question;
    this.question = Buffer.from(bytes.subarray(HEADER_BYTES, HEADER_BYTES + question.length));
    const records = recordsIn(bytes);
    if (this.flags & OPCODE || !records) {
      this.fault = this.flags & OPCODE ? RCODE.unsupported : RCODE.malformed;
      return;
    }

    const labels: string[] = [];
    for (let at = 0, length = question[0]; length; at += 1 + length, length = question[at]) {
      labels.push(question.toString('latin1', at + 1, at + 1 + length));
    }
    this.name = labels.join('.');
    this.type = question.readUInt16BE(question.length - 4);
    if (NOT_FORWARDED.includes(this.type) || question.readUInt16BE(question.length - 2) !== INTERNET) {
      this.fault = RCODE.unsupported;
    }

    // OPT has the client's size in place of a class, and rcode(1) ‖ version(1) ‖ flags(2) in place of a TTL.
    const opt = records.find(({ type }) => type === TYPE.OPT);
    if (!opt) return;
    this.datagramLimit = Math.min(
      Math.max(bytes.readUInt16BE(opt.ttlAt - 2), PLAIN_DATAGRAM_BYTES),
      MAX_DATAGRAM_BYTES,
    );
    this.ednsFlags = bytes.readUInt16BE(opt.ttlAt + 2) & DNSSEC_OK;
    if (bytes[opt.ttlAt + 1] !== 0) this.fault = RCODE.badVersion;
  }

  /** The query to send on. It holds nothing that tells of the client: no id, subnet, cookie or spelling. */
  forwarded(): Buffer {
    const opt = this.opt(RCODE.ok);
    const header = words(0, RECURSION_DESIRED | (this.flags & DNSSEC_FLAGS), 1, 0, 0, opt.length);
    return Buffer.concat([header, this.plainQuestion, ...opt]);
  }

  /** Changes a reply to `forwarded` into one to the client. */
  adopt(reply: Buffer): Buffer {
    reply.writeUInt16BE(this.id, 0);
    reply.writeUInt16BE((reply.readUInt16BE(2) & ~RECURSION_DESIRED) | (this.flags & RECURSION_DESIRED), 2);
    this.question.copy(reply, HEADER_BYTES);
    return reply;
  }

  /** A reply of our own. `hosts` are of the family that was asked for. */
  reply(rcode: number, hosts: Hosts = []): Buffer {
    const answers = hosts.map((host) => {
      const address = ipBytes(host) as Buffer;
      return Buffer.concat([words(SAME_NAME, this.type, INTERNET, 0, FIXED_TTL_SECONDS, address.length), address]);
    });
    const flags = IS_REPLY | (this.flags & (OPCODE | RECURSION_DESIRED)) | RECURSION_AVAILABLE | (rcode & 0xf);
    const opt = this.opt(rcode);
    const header = words(this.id, flags, this.question.length > 0 ? 1 : 0, answers.length, 0, opt.length);
    return Buffer.concat([header, this.question, ...answers, ...opt]);
  }

  /** `reply` if it fits a datagram, or else one that tells the client to ask over TCP. */
  asDatagram(reply: Buffer): Buffer {
    if (reply.length <= this.datagramLimit) return reply;
    const empty = this.reply(reply.readUInt16BE(2) & 0xf);
    empty.writeUInt16BE(empty.readUInt16BE(2) | TRUNCATED, 2);
    return empty;
  }

  private opt(rcode: number): Buffer[] {
    if (this.ednsFlags === undefined) return [];
    return [Buffer.concat([Buffer.of(0), words(TYPE.OPT, MAX_DATAGRAM_BYTES, (rcode >> 4) << 8, this.ednsFlags, 0)])];
  }
}

import { BoundedMap } from '../../base/bounded-map.ts';
import { NetError } from '../../net/errors.ts';
import { RCODE, type RecordPlace, recordsIn, requireAnswer, TRUNCATED, TYPE } from './messages.ts';
import { MAX_NEGATIVE_TTL_SECONDS, MAX_TTL_SECONDS } from './resolver.ts';

const MAX_CACHED_REPLIES = 4096;
const MAX_CACHED_REPLY_BYTES = 4096;

/** A name server's reply, which grows older. */
export class Reply {
  readonly size: number;
  private readonly bytes: Buffer;
  private readonly timed: readonly RecordPlace[];
  private readonly receivedAt = performance.now();
  private readonly lifeSeconds: number;

  /** Throws unless `bytes` is an answer. */
  constructor(bytes: Buffer) {
    const records = recordsIn(bytes);
    if (!records) throw new NetError('EPROTO', 'the name server sent a malformed reply');
    requireAnswer(bytes.readUInt16BE(2) & 0xf);
    this.size = bytes.length;
    // A slice of Node's pool would keep the whole pool alive.
    this.bytes = Buffer.alloc(bytes.length, bytes);
    this.timed = records.filter(({ type }) => type !== TYPE.OPT);
    this.lifeSeconds = this.timed.reduce((least, record) => Math.min(least, this.ttlOf(record)), this.longestLife());
  }

  get isFresh(): boolean {
    return performance.now() - this.receivedAt < 1000 * this.lifeSeconds;
  }

  /** A copy, whose TTLs say what is left of them. */
  aged(): Buffer {
    const age = Math.floor((performance.now() - this.receivedAt) / 1000);
    const copy = Buffer.from(this.bytes);
    for (const record of this.timed) copy.writeUInt32BE(Math.max(this.ttlOf(record) - age, 0), record.ttlAt);
    return copy;
  }

  /** A time with its top bit set counts as zero (RFC 2181, section 8). */
  private ttlOf({ ttlAt }: RecordPlace): number {
    return Math.max(this.bytes.readInt32BE(ttlAt), 0);
  }

  /** An absence comes with the zone's SOA record, whose last field says how long it holds (RFC 2308, section 5). */
  private longestLife(): number {
    const [flags, answers] = [this.bytes.readUInt16BE(2), this.bytes.readUInt16BE(6)];
    if (flags & TRUNCATED) return 0;
    const soa = this.timed.slice(answers).find(({ type }) => type === TYPE.SOA);
    if (soa) return Math.min(this.bytes.readUInt32BE(soa.end - 4), MAX_NEGATIVE_TTL_SECONDS);
    return answers > 0 && (flags & 0xf) === RCODE.ok ? MAX_TTL_SECONDS : 0;
  }
}

export class ReplyCache {
  private readonly replies = new BoundedMap<string, Reply>(MAX_CACHED_REPLIES);

  get(key: string): Reply | undefined {
    const reply = this.replies.get(key);
    return reply?.isFresh ? reply : undefined;
  }

  keep(key: string, reply: Reply): void {
    if (reply.isFresh && reply.size <= MAX_CACHED_REPLY_BYTES) this.replies.set(key, reply);
  }
}

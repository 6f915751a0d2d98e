// Which name each fake address stands for.
import { crc32 } from 'node:zlib';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import type { Address } from '../../net/address.ts';
import { NetworkSet } from '../../net/cidr.ts';
import { NetError } from '../../net/errors.ts';
import { ipBytes, readIpv4, readIpv6 } from '../../net/ip.ts';
import type { Family } from '../../net/resolver.ts';
import { FakeJournal, type Lease } from './fake-journal.ts';
import { type FakeRanges, parseFakeRange, parseFakeRange6 } from './fake-ranges.ts';

const MAX_NAMES = 65_534;
/** Far longer than the TTL, which many programs outstay. */
const KEPT_MS = 60 * 60_000;
/** A use is saved only this long after the last one that was, so a saved time may be too early by as much. */
const SAVE_EVERY_MS = 30 * 60_000;

interface Entry extends Lease {
  savedAt: number;
  usedAt: number;
  /** Resolves once a crash can no longer lose it. */
  saved?: Promise<void>;
}

const numberOf = ([high = 0, low = 0]: readonly number[]): number => high * 0x10000 + low;

export class FakeNames {
  private readonly networks: NetworkSet;
  /** The IPv4 addresses that are handed out, as numbers: all but the first and the last of the range. */
  private readonly first: number;
  private readonly count: number;
  /** The 12 bytes that precede such a number in an IPv6 address. */
  private readonly prefix6 = Buffer.alloc(12);
  /** The least recently used comes first. */
  private readonly byName = new Map<string, Entry>();
  private readonly byAddress = new Map<number, Entry>();
  private readonly journal: FakeJournal | undefined;
  private readonly warn: Log['warn'];

  constructor({ range, range6 }: FakeRanges, stateFolder: string | undefined, log: Log) {
    const [ipv4, ipv6] = [parseFakeRange(range), parseFakeRange6(range6)];
    this.networks = new NetworkSet([ipv4, ipv6]);
    this.first = numberOf(ipv4.first) + 1;
    this.count = numberOf(ipv4.last) - this.first;
    for (const [index, group] of ipv6.first.slice(0, 6).entries()) this.prefix6.writeUInt16BE(group, 2 * index);
    this.journal = stateFolder === undefined ? undefined : new FakeJournal(stateFolder, this.byName, log);
    this.warn = throttled(log.warn);
  }

  start(): void {
    for (const lease of this.journal?.read() ?? []) {
      if (lease.address < this.first || lease.address >= this.first + this.count) continue;
      this.put({ ...lease, usedAt: Math.min(lease.savedAt + SAVE_EVERY_MS, Date.now()) });
      if (this.byName.size > MAX_NAMES) this.remove(this.oldest());
    }
  }

  /** Whether `host` is in the ranges, be it in use or not. */
  holds(host: string): boolean {
    return this.networks.has(host);
  }

  /** `name` is as `writtenName` spells it. Rejects when every address was used recently. */
  async addressOf(name: string, family: Family): Promise<string> {
    const entry = this.byName.get(name) ?? { name, address: this.freeAddress(name), savedAt: -Infinity, usedAt: 0 };
    if (!this.byName.has(name)) this.put(entry);
    this.touch(entry);
    await entry.saved;
    const bytes = Buffer.concat([this.prefix6], 16);
    bytes.writeUInt32BE(entry.address, 12);
    return family === 4 ? readIpv4(bytes, 12) : readIpv6(bytes, 0);
  }

  /** `target` by its name if it is a fake address, and itself if it is not. Nothing if it stands for no name. */
  reveal(target: Address): Address | undefined {
    if (!this.holds(target.host)) return target;
    const bytes = ipBytes(target.host) as Buffer;
    const isOurs = bytes.length === 4 || bytes.subarray(0, 12).equals(this.prefix6);
    const entry = isOurs ? this.byAddress.get(bytes.readUInt32BE(bytes.length - 4)) : undefined;
    if (!entry) {
      this.warn('refusing a fake address that stands for no name: the client has to look the name up again');
      return undefined;
    }
    // Not for every datagram.
    if (Math.abs(Date.now() - entry.usedAt) > 1000) this.touch(entry);
    return { host: entry.name, port: target.port };
  }

  private touch(entry: Entry): void {
    entry.usedAt = Date.now();
    this.byName.delete(entry.name);
    this.byName.set(entry.name, entry);
    if (Math.abs(entry.usedAt - entry.savedAt) < SAVE_EVERY_MS) return;
    entry.savedAt = entry.usedAt;
    const saved = this.journal?.save(entry);
    entry.saved ??= saved;
  }

  private freeAddress(name: string): number {
    if (this.byName.size < Math.min(this.count, MAX_NAMES)) {
      // By the name rather than in turn: if the file is lost, what clients remember mostly leads nowhere, or to the same name.
      let offset = crc32(name) % this.count;
      while (this.byAddress.has(this.first + offset)) offset = (offset + 1) % this.count;
      return this.first + offset;
    }
    const { address, usedAt } = this.oldest();
    if (Date.now() - usedAt >= KEPT_MS) return address;
    throw new NetError('EBLOCKED', 'every fake address was used within the last hour');
  }

  private oldest(): Entry {
    return this.byName.values().next().value as Entry;
  }

  private put(entry: Entry): void {
    this.remove(this.byAddress.get(entry.address));
    this.remove(this.byName.get(entry.name));
    this.byName.set(entry.name, entry);
    this.byAddress.set(entry.address, entry);
  }

  private remove(entry: Entry | undefined): void {
    if (!entry) return;
    this.byName.delete(entry.name);
    this.byAddress.delete(entry.address);
  }
}

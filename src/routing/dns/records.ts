// Asks for address records and reads them. Loaded on first use, for the sake of dns-packet.
import packet, { type DecodedPacket, type StringAnswer } from 'dns-packet';
import type { Cancellation } from '../../net/cancellation.ts';
import { NetError } from '../../net/errors.ts';
import { canonicalHost, ipFamily } from '../../net/ip.ts';
import type { Family, Hosts } from '../../net/resolver.ts';
import { RCODE, requireAnswer } from './messages.ts';
import type { NameServers } from './name-servers.ts';
import { normalName } from './names.ts';

const MAX_ALIASES = 12;
const MAX_ADDRESSES = 16;

export interface Addresses {
  readonly hosts: Hosts;
  readonly ttlSeconds: number;
}

const rcodeOf = ({ flags = 0 }: DecodedPacket): number => flags & 0xf;

/** A time with its top bit set counts as zero (RFC 2181, section 8). */
const ttlOf = ({ ttl = 0 }: { ttl?: number }): number => (ttl < 2 ** 31 ? ttl : 0);

function readReply(bytes: Buffer): DecodedPacket {
  let reply: DecodedPacket;
  try {
    reply = packet.decode(bytes);
  } catch (cause) {
    throw new NetError('EPROTO', 'the name server sent a malformed reply', { cause });
  }
  requireAnswer(rcodeOf(reply));
  return reply;
}

function recordsOf({ answers = [] }: DecodedPacket, name: string, type: 'A' | 'AAAA' | 'CNAME'): StringAnswer[] {
  return answers.filter((record): record is StringAnswer => record.type === type && record.name.toLowerCase() === name);
}

/** Believes only records on the chain of aliases that starts at `name`, which is as `normalName` spells it. */
export async function queryAddresses(
  servers: NameServers,
  name: string,
  family: Family,
  cancellation: Cancellation,
): Promise<Addresses> {
  const type = family === 4 ? 'A' : 'AAAA';
  const ask = (asked: string): Promise<DecodedPacket> => {
    const query = packet.encode({ type: 'query', flags: packet.RECURSION_DESIRED, questions: [{ name: asked, type }] });
    return servers.ask(query, readReply, cancellation);
  };

  let reply = await ask(name);
  let asked = name;
  let owner = name;
  let chainTtl = Infinity;
  for (let aliases = 0; aliases <= MAX_ALIASES; ) {
    const records = recordsOf(reply, owner, type).filter(({ data }) => ipFamily(data) === family);
    if (records.length > 0) {
      const hosts = [...new Set(records.map(({ data }) => canonicalHost(data)))].slice(0, MAX_ADDRESSES);
      return { hosts, ttlSeconds: Math.min(chainTtl, ...records.map(ttlOf)) };
    }
    const [alias] = recordsOf(reply, owner, 'CNAME');
    const soa = reply.authorities?.find((record) => record.type === 'SOA');
    if (alias) {
      const next = normalName(alias.data);
      if (next === undefined) throw new NetError('ENOTFOUND', 'the name is an alias of something that is no name');
      aliases++;
      owner = next;
      chainTtl = Math.min(chainTtl, ttlOf(alias));
    } else if (owner === asked || soa || rcodeOf(reply) === RCODE.noSuchName) {
      // The zone's SOA record says how long an absence holds (RFC 2308, section 5).
      return { hosts: [], ttlSeconds: soa ? Math.min(chainTtl, ttlOf(soa), soa.data.minimum ?? 0) : 0 };
    } else {
      // The server left the end of the chain to us.
      asked = owner;
      reply = await ask(owner);
    }
  }
  throw new NetError('ENOTFOUND', `the name leads through more than ${MAX_ALIASES} aliases`);
}

// From a client's address to the inode of its socket, by Linux's tables.
import { endianness } from 'node:os';
import { codeOf } from '../../base/errors.ts';
import { readWhole } from '../../base/files.ts';
import type { Address } from '../../net/address.ts';
import { isUnspecified, readIpv4, readIpv6 } from '../../net/ip.ts';

const MAX_TABLE_BYTES = 32 * 1024 * 1024;

export interface SocketQuery {
  readonly network: 'tcp' | 'udp';
  readonly source: Address;
  /** What the socket is connected to. One for UDP need not be. */
  readonly peer: Address;
}

/** Both families: an IPv6 socket can reach an IPv4 address. */
export async function readTable(network: 'tcp' | 'udp'): Promise<string> {
  const tables = [network, `${network}6`].map(async (name) => {
    const bytes = await readWhole(`/proc/net/${name}`, MAX_TABLE_BYTES).catch((error) => {
      if (codeOf(error) !== 'ENOENT') throw error;
    });
    return bytes?.toString('latin1') ?? '';
  });
  return (await Promise.all(tables)).join('');
}

/** "host:port" in hex, where each 32 bits of the host are in the machine's byte order. */
function addressIn(field: string): Address {
  const bytes = Buffer.from(field.slice(0, -5), 'hex');
  if (endianness() === 'LE') bytes.swap32();
  const host = bytes.length === 4 ? readIpv4(bytes, 0) : readIpv6(bytes, 0);
  return { host, port: Number.parseInt(field.slice(-4), 16) };
}

/** The sockets that fit best. Programs can share a port, so its number alone does not tell. */
export function inodesIn(table: string, { network, source, peer }: SocketQuery): string[] {
  const port = source.port.toString(16).toUpperCase().padStart(4, '0');
  // "row: local remote state queues timer retransmits uid timeout inode". A closed socket has the inode 0.
  const rows = table.matchAll(new RegExp(`: ([\\dA-F]+:${port}) (\\S+)(?: +\\S+){6} +([1-9]\\d*)`, 'g'));
  const connected: string[] = [];
  const others: string[] = [];
  for (const [, from = '', to = '', inode = ''] of rows) {
    const [{ host }, remote] = [addressIn(from), addressIn(to)];
    if (host !== source.host && !isUnspecified(host)) continue;
    if (remote.host === peer.host && remote.port === peer.port) connected.push(inode);
    else if (network === 'udp') others.push(inode);
  }
  return connected.length > 0 ? connected : others;
}

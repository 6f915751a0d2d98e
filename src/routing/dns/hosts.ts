import { statSync } from 'node:fs';
import { at, codeOf, UsageError } from '../../base/errors.ts';
import { readTextHead } from '../../base/files.ts';
import { canonicalHost, ipFamily } from '../../net/ip.ts';
import type { Family, Hosts } from '../../net/resolver.ts';
import { normalName, writtenName } from './names.ts';

const MAX_FILE_BYTES = 16 * 1024 * 1024;
const MAX_ADDRESSES = 32;

/** Names, as `normalName` spells them, with their addresses of both families. */
export type HostTable = ReadonlyMap<string, Hosts>;

const isLocalhost = (name: string): boolean => name === 'localhost' || name.endsWith('.localhost');

/** Lines that do not start with an IP address are skipped, as the system skips them. */
export function parseHosts(text: string): HostTable {
  const table = new Map<string, string[]>();
  for (const line of text.split(/[\r\n]+/)) {
    const [address = '', ...names] = line.replace(/#.*/, '').trim().split(/\s+/);
    if (ipFamily(address) === 0) continue;
    const host = canonicalHost(address);
    for (const name of names.map(normalName)) {
      if (name === undefined) continue;
      const hosts = table.get(name);
      if (!hosts) table.set(name, [host]);
      else if (hosts.length < MAX_ADDRESSES && !hosts.includes(host)) hosts.push(host);
    }
  }
  return table;
}

/** The `hosts` of a config. */
export function configuredHosts(written: Record<string, string | string[]> = {}): HostTable {
  const table = new Map<string, Hosts>();
  for (const [key, value] of Object.entries(written)) {
    at(['hosts', key], () => {
      const name = writtenName(key);
      if (name === undefined) throw new UsageError(`"${key}" is not a host name`);
      if (table.has(name) || isLocalhost(name)) throw new UsageError(`${name} has its addresses already`);
      const hosts = [value].flat();
      const bad = hosts.find((host) => ipFamily(host) === 0);
      if (bad !== undefined) throw new UsageError(`"${bad}" is not an IP address`);
      if (hosts.length > MAX_ADDRESSES) throw new UsageError(`a name has at most ${MAX_ADDRESSES} addresses`);
      table.set(name, hosts.map(canonicalHost));
    });
  }
  return table;
}

/** Returns the way to read `path`, which parses it only when it has changed. A passing failure keeps the last table. */
export function hostsFileReader(path: string): () => HostTable {
  let table: HostTable = new Map();
  let version = '';
  return () => {
    try {
      const { ino, size, ctimeMs } = statSync(path);
      const current = `${ino} ${size} ${ctimeMs}`;
      if (current !== version) {
        const text = readTextHead(path, MAX_FILE_BYTES);
        // A name that the limit cuts short is another name.
        table = parseHosts(size > MAX_FILE_BYTES ? text.slice(0, text.lastIndexOf('\n') + 1) : text);
        version = current;
      }
    } catch (error) {
      if (codeOf(error) === 'ENOENT') [table, version] = [new Map(), ''];
    }
    return table;
  };
}

/** The addresses of a name that no server is asked about, or nothing. `localhost` cannot be redefined (RFC 6761). */
export function fixedAddresses(table: HostTable, name: string, family: Family): Hosts | undefined {
  if (isLocalhost(name)) return [family === 4 ? '127.0.0.1' : '::1'];
  return table.get(name)?.filter((host) => ipFamily(host) === family);
}

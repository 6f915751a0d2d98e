import os from 'node:os';
import { readTextHead } from '../base/files.ts';
import { readIpv6 } from '../net/ip.ts';

const MAX_TABLE_BYTES = 1024 * 1024;

/** Empty on systems other than Linux. */
function kernelTable(name: string): string {
  try {
    return readTextHead(`/proc/net/${name}`, MAX_TABLE_BYTES);
  } catch {
    return '';
  }
}

/**
 * The networks whose every address leads to this machine. Node leaves out interfaces without a carrier, such as an idle
 * container bridge, whose addresses answer all the same, and the broadcast and anycast addresses, at which a wildcard
 * listener gets datagrams; Linux's own tables have them. Throws if the system will not say.
 */
export function localNetworks(): string[] {
  const listed = Object.values(os.networkInterfaces()).flatMap((addresses) => addresses ?? []);
  // A leaf of the trie is "|-- 127.0.0.0", then a line such as "/8 host LOCAL" for each of its routes.
  const ipv4 = [
    ...kernelTable('fib_trie').matchAll(/-- ([\d.]+)\n(?: +\/.*\n)*? +\/(\d+) (?:host LOCAL|link BROADCAST)/g),
  ];
  const ipv6 = (kernelTable('if_inet6') + kernelTable('anycast6')).match(/\b[\da-f]{32}\b/g) ?? [];
  return [
    ...listed.map(({ address }) => address.replace(/%.*/, '')),
    ...ipv4.map(([, host, prefix]) => `${host}/${prefix}`),
    ...ipv6.map((hex) => readIpv6(Buffer.from(hex, 'hex'), 0)),
  ];
}

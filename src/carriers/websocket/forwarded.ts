import { NetworkSet, parseNetwork } from '../../net/cidr.ts';
import { canonicalHost, ipFamily } from '../../net/ip.ts';
import type { Field } from '../../protocols/http/codec.ts';

/** Takes an address alone, with a port, or as the `for` of a Forwarded header. */
function hostOf(entry: string): string | undefined {
  const text = (/(?:^|;)\s*for="?([^;"]*)/i.exec(entry)?.[1] ?? entry).trim();
  const host = (/^\[(.*)\](?::\d+)?$/.exec(text) ?? /^([\d.]+):\d+$/.exec(text))?.[1] ?? text;
  return ipFamily(host) === 0 ? undefined : canonicalHost(host);
}

/**
 * Finds the client behind trusted proxies. Each proxy appends whom it heard from, so the list is believed from its end
 * up to the first stranger. One header alone is read, since a proxy passes on those that it does not write.
 */
export function clientFinder(
  proxies: readonly string[] = [],
  header = 'X-Forwarded-For',
): (peer: string, fields: Field[]) => string {
  const trusted = new NetworkSet(proxies.map(parseNetwork));
  const wanted = header.toLowerCase();
  return (peer, fields) => {
    if (!trusted.has(peer)) return peer;
    const entries = fields.flatMap(([name, value]) => (name.toLowerCase() === wanted ? value.split(',') : []));
    let client = peer;
    while (trusted.has(client)) {
      const before = hostOf(entries.pop() ?? '');
      if (before === undefined) break;
      client = before;
    }
    return client;
  };
}

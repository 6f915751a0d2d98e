// From the networks of a config and its files to the elements of nftables sets.
import { at, UsageError } from '../../base/errors.ts';
import { readWhole, whyUnreadable } from '../../base/files.ts';
import type { Log } from '../../base/log.ts';
import { decodeText } from '../../base/text.ts';
import { type Network, parseNetwork, readNetwork } from '../../net/cidr.ts';
import type { Family } from '../../net/resolver.ts';
import type { FirewallOptions } from './schema.ts';

const MAX_FILE_BYTES = 16 << 20;
const MAX_SHOWN_CHARACTERS = 60;

export const LIST_NAMES = ['src_bypass', 'src_forward', 'src_checkdst', 'dst_bypass', 'dst_forward'] as const;
export type ListName = (typeof LIST_NAMES)[number];
export type Lists = Record<ListName, Network[]>;

async function readListFile(path: string): Promise<Network[]> {
  const bytes = await readWhole(path, MAX_FILE_BYTES).catch((error) => {
    throw new UsageError(`cannot read ${path}: ${whyUnreadable(error)}`);
  });
  if (!bytes) throw new UsageError(`${path} is larger than ${MAX_FILE_BYTES >> 20} MiB`);
  return decodeText(bytes, path)
    .split('\n')
    .flatMap((line, index) =>
      (line.replace(/#.*/, '').match(/\S+/g) ?? []).map((word) => {
        const network = readNetwork(word);
        if (network) return network;
        const shown = word.slice(0, MAX_SHOWN_CHARACTERS);
        throw new UsageError(`${path}:${index + 1}: "${shown}" is not a network such as 10.0.0.0/8 or fc00::/7`);
      }),
    );
}

export async function readLists({ sources = {}, destinations = {} }: FirewallOptions, log: Log): Promise<Lists> {
  const parsed = (written: readonly string[] = []): Network[] => written.map(parseNetwork);
  async function withFiles(verdict: 'bypass' | 'forward'): Promise<Network[]> {
    const key = `${verdict}Files` as const;
    const parts = [parsed(destinations[verdict])];
    for (const [index, path] of (destinations[key] ?? []).entries()) {
      const networks = await at(['destinations', key, index], () => readListFile(path));
      // As a failed download leaves it.
      if (networks.length === 0) log.warn('this list holds no network', { path });
      parts.push(networks);
    }
    return parts.flat();
  }
  return {
    src_bypass: parsed(sources.bypass),
    src_forward: parsed(sources.forward),
    src_checkdst: parsed(sources.check),
    dst_bypass: await withFiles('bypass'),
    dst_forward: await withFiles('forward'),
  };
}

function compare(a: Network['first'], b: Network['first']): number {
  const at = a.findIndex((group, index) => group !== b[index]);
  return at < 0 ? 0 : (a[at] as number) - (b[at] as number);
}

function format({ first, last }: Network): string {
  const hostBits = first.reduce((sum, group, index) => sum + 32 - Math.clz32(group ^ (last[index] as number)), 0);
  const address =
    first.length === 2
      ? first.map((group) => `${group >> 8}.${group & 0xff}`).join('.')
      : first
          .map((group) => group.toString(16))
          .join(':')
          .replace(/(^0|:0)(:0)+$/, '::');
  return hostBits === 0 ? address : `${address}/${16 * first.length - hostBits}`;
}

/** Written from the parsed numbers, never the user's text. A set takes no overlap, so a network within another goes. */
export function elementsOf(networks: readonly Network[], family: Family): string[] {
  const sorted = networks
    .filter(({ first }) => first.length === (family === 4 ? 2 : 8))
    .sort((a, b) => compare(a.first, b.first) || compare(b.last, a.last));
  const kept: Network[] = [];
  for (const network of sorted) {
    const previous = kept.at(-1);
    if (!previous || compare(network.first, previous.last) > 0) kept.push(network);
  }
  return kept.map(format);
}

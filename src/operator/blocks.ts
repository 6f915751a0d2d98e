// The targets that the operator keeps every key from.
import { UsageError } from '../base/errors.ts';
import { parseNetwork } from '../net/cidr.ts';
import { parseDomain } from '../routing/rules/domains.ts';
import { parsePorts } from '../routing/rules/rule.ts';
import type { RuleOptions } from '../routing/rules/schema.ts';
import type { Blocks } from './model.ts';
import type { Operator } from './operator.ts';

/** Of each kind. Longer lists belong in a config's `lists`. */
const MOST_BLOCKS = 10_000;

export interface BlockChange {
  readonly add?: Partial<Blocks>;
  readonly remove?: Partial<Blocks>;
}

/** Each checks an entry and spells it in one way, so that it can be removed however it is typed. */
const SPELLINGS: Record<keyof Blocks, (text: string) => string> = {
  ports: (text) => [...new Set(parsePorts(text))].join('-'),
  domains: parseDomain,
  networks(text) {
    parseNetwork(text.trim());
    return text.trim().toLowerCase();
  },
};

export async function changeBlocks(operator: Operator, { add, remove }: BlockChange): Promise<Blocks> {
  function changed(blocks: Blocks, kind: keyof Blocks): string[] {
    const entries = new Set([...blocks[kind], ...(add?.[kind] ?? []).map(SPELLINGS[kind])]);
    for (const entry of (remove?.[kind] ?? []).map(SPELLINGS[kind])) {
      if (!entries.delete(entry)) throw new UsageError(`"${entry}" is not among the blocked ${kind}`);
    }
    if (entries.size > MOST_BLOCKS) throw new UsageError(`at most ${MOST_BLOCKS} ${kind} can be blocked`);
    return [...entries];
  }
  const settings = await operator.store.updateSettings(({ blocks }) => ({
    blocks: {
      ports: changed(blocks, 'ports'),
      domains: changed(blocks, 'domains'),
      networks: changed(blocks, 'networks'),
    },
  }));
  await operator.settled();
  return settings.blocks;
}

/** A name that leads into a blocked network is blocked too. */
export function blockRules({ ports, domains, networks }: Blocks): RuleOptions[] {
  return [
    ...(ports.length > 0 ? [{ port: [...ports], use: 'block' }] : []),
    ...(domains.length > 0 ? [{ domain: [...domains], use: 'block' }] : []),
    ...(networks.length > 0 ? [{ cidr: [...networks], resolve: true, use: 'block' }] : []),
  ];
}

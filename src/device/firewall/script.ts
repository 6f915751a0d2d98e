// One nftables transaction that leads from any earlier state of our table to the wanted one, without reading it.
import { CHAIN_NAMES, type ChainName, chainsOf, HOOKS } from './chains.ts';
import { elementsOf, LIST_NAMES } from './lists.ts';
import { configured, FAMILIES, type Firewall, RESERVED, RESERVED_SET, RESET_SETS, TABLE } from './model.ts';

const MAX_RESETTING_HOSTS = 65_535;
const SHARED_FLAGS = 'flags interval; auto-merge';

/** Adding first makes it no error that the table is absent. */
export const REMOVAL = `add table ${TABLE}\ndelete table ${TABLE}\n`;

function* setLines({ lists, options }: Firewall): Generator<string> {
  for (const { family, type, sets } of FAMILIES) {
    const declare = (name: string, flags: string): string =>
      `add set ${TABLE} ${sets}_${name} { type ${type}; ${flags}; }`;
    function* replace(name: string, elements: readonly string[]): Generator<string> {
      yield declare(name, 'flags interval');
      yield `flush set ${TABLE} ${sets}_${name}`;
      if (elements.length > 0) yield `add element ${TABLE} ${sets}_${name} {\n  ${elements.join(',\n  ')}\n}`;
    }
    yield* replace(RESERVED_SET, RESERVED[family]);
    for (const name of LIST_NAMES) {
      yield declare(name, SHARED_FLAGS);
      yield* replace(configured(name), elementsOf(lists[name], family));
    }
    for (const name of RESET_SETS) {
      yield declare(name, `flags dynamic, timeout; size ${MAX_RESETTING_HOSTS}`);
      if (!options.destinations?.recentResets) yield `flush set ${TABLE} ${sets}_${name}`;
    }
  }
}

function* chainLines(firewall: Firewall): Generator<string> {
  const chains = chainsOf(firewall);
  const hooks: Partial<Record<ChainName, string>> = HOOKS;
  for (const name of CHAIN_NAMES) {
    const chain = `chain ${TABLE} ss_rules_${name}`;
    if (!chains[name]) yield `add ${chain}; delete ${chain}`;
    else yield hooks[name] ? `add ${chain} { type ${hooks[name]}; }` : `add ${chain}`;
  }
  for (const [name, rules] of Object.entries(chains)) {
    yield '';
    for (const rule of rules) yield `add rule ${TABLE} ss_rules_${name} ${rule}`;
  }
}

export function scriptOf(firewall: Firewall): string {
  // Flushing a table empties its chains and leaves its sets alone.
  const start = [`add table ${TABLE}`, `flush table ${TABLE}`];
  return [...start, '', ...setLines(firewall), '', ...chainLines(firewall), ''].join('\n');
}

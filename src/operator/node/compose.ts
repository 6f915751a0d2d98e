// The native config that a node runs.
import { ConfigError } from '../../base/errors.ts';
import type { Config } from '../../config/schema.ts';
import type { LiveInbound } from '../../engine/keys.ts';
import { type Address, formatAddress } from '../../net/address.ts';

/** The inbound at `--listen`, and the group of the keys that have no port of their own. */
export const MAIN = 'server';

const OWN_PORT = `${MAIN}:`;

const NOT_FOR_A_NODE = ['intercept', 'manager', 'reportTo', 'user'] as const;

export interface Serving {
  /** The host is empty for every address. */
  readonly listen: Address;
  readonly allowPrivate?: boolean;
  readonly maxShapeRate?: string;
  readonly metrics?: Config['metrics'];
  /** The inbounds of the other ways in. */
  readonly wayInbounds?: Record<string, LiveInbound>;
}

/** `port` is a key's own. */
export const groupOf = (port: number | undefined): string => (port === undefined ? MAIN : `${OWN_PORT}${port}`);

/** Every inbound that bears the keys with that port of their own, or else those with none. */
export function keyInbounds(serving: Serving, port?: number): Record<string, LiveInbound> {
  const { listen, allowPrivate = false, maxShapeRate } = serving;
  const keyGroup = groupOf(port);
  const shared = { type: 'shadowsocks' as const, keys: [], keyGroup, allowPrivate, maxShapeRate };
  const plain = { ...shared, listen: formatAddress({ host: listen.host, port: port ?? listen.port }) };
  return { [keyGroup]: plain, ...(port === undefined && serving.wayInbounds) };
}

export function checkAddition(serving: Serving, addition: Config): void {
  const field = NOT_FOR_A_NODE.find((name) => addition[name] !== undefined);
  if (field) throw new ConfigError([field], 'serve does not take this: use winnow run');
  const isOfOwnPort = (name: string): boolean => name.startsWith(OWN_PORT);
  for (const name of Object.keys(addition.inbounds ?? {})) {
    if (!isOfOwnPort(name) && !Object.hasOwn(keyInbounds(serving), name)) continue;
    throw new ConfigError(['inbounds', name], 'serve has an inbound of that name: choose another');
  }
  const index = addition.rules?.findIndex(({ inbound }) => inbound?.some(isOfOwnPort)) ?? -1;
  if (index >= 0) throw new ConfigError(['rules', index, 'inbound'], `name the key, or the inbound "${MAIN}"`);
}

/**
 * The blocks come before every other rule. A rule for the main inbound holds for each way in and each key's own port,
 * or those would evade it.
 */
export function compose(serving: Serving, ports: Iterable<number>, blocks: Rules, addition: Config): Config {
  const own = [undefined, ...ports].flatMap((port) => Object.entries(keyInbounds(serving, port)));
  const ways = Object.keys(serving.wayInbounds ?? {});
  const rules = (addition.rules ?? []).map((rule) =>
    rule.inbound?.includes(MAIN) ? { ...rule, inbound: [...rule.inbound, ...ways], inboundPrefix: OWN_PORT } : rule,
  );
  return {
    ...addition,
    inbounds: { ...Object.fromEntries(own), ...addition.inbounds },
    rules: [...blocks, ...rules],
    metrics: serving.metrics ? { ...addition.metrics, ...serving.metrics } : addition.metrics,
  };
}

export type Rules = NonNullable<Config['rules']>;

/** An error about a composed config, with its rule counted as the addition counts it. */
export function aboutAddition(error: unknown, blocks: Rules): unknown {
  if (!(error instanceof ConfigError)) return error;
  const [section, index, ...rest] = error.path;
  if (section !== 'rules' || typeof index !== 'number') return error;
  if (index < blocks.length) return new Error(`a stored block is not valid: ${error.message}`);
  return new ConfigError([section, index - blocks.length, ...rest], error.message);
}

// The `over` of a job: a hop, a chain of them with the exit first, or a balancer.
import { z } from 'zod';
import type { Allows } from '../../../base/allows.ts';
import { type ConfigPath, UsageError } from '../../../base/errors.ts';
import { parseRate } from '../../../base/units.ts';
import { formatAddress, parseAddress, parseHost } from '../../../net/address.ts';
import type { SpeedOptions } from '../../../routing/outbounds/schema.ts';
import { parseRewrite } from '../../../routing/rewrite.ts';
import { expandOutbound } from '../../links.ts';
import { locate } from '../../read/tree.ts';
import type { TypedOutboundOptions } from '../../schema.ts';
import type { Translation } from '../translation.ts';

export const STRATEGIES = { failover: 'failover', random: 'random', roundrobin: 'round-robin' } as const;
export type Strategy = keyof typeof STRATEGIES;

/** An outbound before it and those that it uses have names. */
export interface Way {
  readonly options: TypedOutboundOptions;
  readonly from: ConfigPath;
  readonly via?: Way;
  readonly members?: readonly Way[];
}

const hops = z.array(z.string().nullable());
const balancer = z.object({
  strategy: z.enum(Object.keys(STRATEGIES) as Strategy[]),
  proxies: z.array(z.unknown()).min(1),
  shuffle: z.boolean().nullish(),
});

/** The hop nearer to the wire has the last word on the host, and on the port if it names one. */
export function rewritten(way: Way, target: string): Way {
  const { options } = way;
  if (options.type === 'block') return way;
  const [outer, inner] = [parseRewrite(target), options.rewrite ? parseRewrite(options.rewrite) : {}];
  const [host, port] = [(inner.host ?? outer.host) as string, inner.port ?? outer.port];
  return { ...way, options: { ...options, rewrite: port === undefined ? host : formatAddress({ host, port }) } };
}

function tcptunTarget(rest: string): string {
  const target = rest.replace(/\/$/, '');
  return /^(\[.*\]|[^:]*)$/.test(target) ? parseHost(target) : formatAddress(parseAddress(target));
}

function limited(way: Way, rest: string): Way {
  const { options } = way;
  if (options.type === 'block') return way;
  const query = new URLSearchParams(rest.replace(/^[^?]*/, ''));
  const names = { down: ['r', 'read', 'rw', 'readwrite'], up: ['w', 'write', 'rw', 'readwrite'] };
  if ([...query.keys()].some((name) => !names.down.includes(name) && !names.up.includes(name))) {
    throw new UsageError('ratelimit takes r, w and rw');
  }
  const speed = { ...(options.speed as Exclude<SpeedOptions, string> | undefined) };
  for (const direction of ['up', 'down'] as const) {
    const text = names[direction].map((name) => query.get(name)).find(Boolean) ?? '0';
    const [, amount, unit] = /^(\d{1,12})([KMG])?$/.exec(text.toUpperCase()) ?? [];
    if (amount === undefined) throw new UsageError('ratelimit takes whole numbers of bytes, as in 512K or 2M');
    if (Number(amount) === 0) continue;
    const [rate, other] = [`${Number(amount)}${unit ? `${unit}i` : ''}B/s`, speed[direction]];
    if (other === undefined || parseRate(rate) < parseRate(other)) speed[direction] = rate;
  }
  return Object.keys(speed).length === 0 ? way : { ...way, options: { ...options, speed } };
}

/** `hop` over `ground`. */
function stack(hop: string, ground: Way, from: ConfigPath, allows: Allows): Way {
  const word = hop.toLowerCase();
  if (word === '' || word === 'direct') return ground;
  if (word === 'block' || word === 'reset') {
    return { options: { type: 'block', mode: word === 'block' ? 'hang' : 'reset' }, from };
  }
  const scheme = /^(\w+):/.exec(word)?.[1] ?? '';
  const rest = hop.replace(/^\w+:(\/\/)?/, '');
  if (scheme === 'tcptun') return rewritten(ground, tcptunTarget(rest));
  if (scheme === 'ratelimit') return limited(ground, rest);
  if (scheme === 'ws' || scheme === 'wss') throw new UsageError('WebSocket hops are not supported');
  if (!/^(ss|socks|socks5h?|http)$/.test(scheme)) {
    throw new UsageError('a hop is Direct, Block, Reset, or starts with ss, socks5, http, tcptun or ratelimit and ://');
  }
  const options = expandOutbound({ link: hop, allowStreamCipher: allows.streamCiphers || undefined }, allows.plugins);
  if (ground.options.type === 'block') return ground;
  const isWire = Object.keys(ground.options).length === 1;
  return { options, from, via: isWire ? undefined : ground };
}

export function groupOf(strategy: Strategy, members: readonly Way[], from: ConfigPath): Way {
  return { options: { type: STRATEGIES[strategy], of: [] }, from, members };
}

export const directWay = (from: ConfigPath): Way => ({ options: { type: 'direct' }, from });

export function readOver(translation: Translation, from: ConfigPath, allows: Allows): Way {
  const node = locate(translation.root, from).value;
  if (node.kind === 'null') {
    translation.warn(from, 'this has no value, so traffic goes direct');
    return directWay(from);
  }
  if (node.kind === 'scalar') return translation.at(from, () => stack(node.text, directWay(from), from, allows));
  if (node.kind === 'list') {
    return translation.decode(hops, 'error', from).reduceRight((ground, hop, index) => {
      const at = [...from, index];
      return translation.at(at, () => stack(hop ?? '', ground, at, allows));
    }, directWay(from));
  }
  const { strategy, proxies, shuffle } = translation.decode(balancer, 'warn', from);
  if (shuffle && strategy !== 'random') translation.warn([...from, 'shuffle'], 'the proxies keep their written order');
  const members = proxies.map((_, index) => readOver(translation, [...from, 'proxies', index], allows));
  return groupOf(strategy, members, from);
}

/** Adds `way` under `name`, and what it uses under names that start with that. */
export function addWay(translation: Translation, name: string, way: Way): string {
  let count = 0;
  function add(own: string, { options, from, via, members }: Way): string {
    const inner = (used: Way): string => add(`${name}/${++count}`, used);
    const uses = { ...(via && { via: inner(via) }), ...(members && { of: members.map(inner) }) };
    translation.addOutbound(own, { ...options, ...uses } as TypedOutboundOptions, from);
    return own;
  }
  return add(name, way);
}

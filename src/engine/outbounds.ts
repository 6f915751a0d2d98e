// From the outbounds of a config to dialers.
import type { Context } from '../base/context.ts';
import { at, ConfigError, type ConfigPath, UsageError, unknownName } from '../base/errors.ts';
import { carryDialer, runsPlugin } from '../carriers/index.ts';
import { expandOutbound } from '../config/links.ts';
import type { Config, TypedOutboundOptions } from '../config/schema.ts';
import { multiplexes } from '../config/sessions.ts';
import { parseAddress } from '../net/address.ts';
import type { Dialer, Outbound } from '../net/dialer.ts';
import { createDirect } from '../net/direct.ts';
import type { Resolver } from '../net/resolver.ts';
import type { Sockets } from '../net/sockets/types.ts';
import { createOutbound } from '../protocols/index.ts';
import { createBlock } from '../routing/outbounds/block.ts';
import { withDialPolicy } from '../routing/outbounds/dial-policy.ts';
import type { DynamicOptions, OutboundSocketOptions } from '../routing/outbounds/schema.ts';
import { outboundSocketOptions } from '../routing/outbounds/socket-options.ts';
import type { Step, Way } from '../routing/steering.ts';
import type { Parts } from './parts.ts';

/** A group that has a `via` needs its own copy of each member, and nesting multiplies that. */
const MAX_WAYS = 10_000;
const MAX_DEPTH = 32;
const STEERING_OPTIONS = ['interface', 'mark', 'sourceIpv4', 'sourceIpv6'] as const;

type Outbounds = ReadonlyMap<string, TypedOutboundOptions>;
type Dialled = Exclude<TypedOutboundOptions, { type: 'block' }>;

/** What the last hop of an outbound dials with: sockets, or another outbound. */
interface Ground {
  readonly key: string;
  readonly dialer: Dialer;
  readonly way?: Way;
  /** The setting that makes it leave by another way than any other program's sockets would. */
  readonly steeredBy?: string;
}

function namesUsedBy(options: TypedOutboundOptions): [ConfigPath, string][] {
  const members = 'of' in options ? options.of.map((name, index): [ConfigPath, string] => [['of', index], name]) : [];
  return 'via' in options && options.via !== undefined ? [[['via'], options.via], ...members] : members;
}

export function requireOutbound(outbounds: Outbounds, name: string): void {
  if (!outbounds.has(name)) throw unknownName('an outbound', name, outbounds.keys());
}

/** The options of these outbounds and of all that they use. */
export function optionsBehind(outbounds: Outbounds, names: readonly string[]): TypedOutboundOptions[] {
  const all = new Set(names);
  for (const name of all)
    for (const [, next] of namesUsedBy(outbounds.get(name) as TypedOutboundOptions)) all.add(next);
  return [...all].map((name) => outbounds.get(name) as TypedOutboundOptions);
}

function refuseCycles(outbounds: Outbounds): void {
  const cleared = new Set<string>();
  function visit(name: string, trail: readonly string[]): void {
    if (cleared.has(name)) return;
    for (const [path, next] of namesUsedBy(outbounds.get(name) as TypedOutboundOptions)) {
      const place = ['outbounds', name, ...path];
      at(place, () => requireOutbound(outbounds, next));
      if (trail.includes(next)) {
        throw new ConfigError(
          place,
          `outbounds form a cycle: ${[...trail.slice(trail.indexOf(next)), next].join(' -> ')}`,
        );
      }
      if (trail.length === MAX_DEPTH) throw new ConfigError(place, `outbounds are nested more than ${MAX_DEPTH} deep`);
      visit(next, [...trail, next]);
    }
    cleared.add(name);
  }
  for (const name of outbounds.keys()) visit(name, [name]);
}

/** Every outbound by name, the built-in two included, with links spelled out and references checked. */
export function readOutbounds(config: Config): Outbounds {
  const outbounds = new Map<string, TypedOutboundOptions>([
    ['direct', { type: 'direct' }],
    ['block', { type: 'block' }],
  ]);
  for (const [name, written] of Object.entries(config.outbounds ?? {})) {
    at(['outbounds', name], () => {
      const options = expandOutbound(written, config.allowPlugins);
      if (outbounds.has(name) && options.type !== name) throw new UsageError(`"${name}" has to be of type ${name}`);
      if ('via' in options && options.via !== undefined && options.socket) {
        throw new ConfigError(['socket'], 'with "via", the sockets belong to the last hop: set this there');
      }
      outbounds.set(name, options);
    });
  }
  refuseCycles(outbounds);
  return outbounds;
}

async function refuseBypass(options: Dialled, { steeredBy }: Ground): Promise<void> {
  if (steeredBy && 'carriers' in options && (await runsPlugin(options.carriers ?? [], 'client'))) {
    throw new UsageError(`a plugin opens its own sockets, and would bypass "${steeredBy}": remove one of the two`);
  }
}

async function withPolicies(options: Dialled, created: Outbound, { counters }: Context): Promise<Dialer> {
  const { rewrite, speed } = options;
  let inner: Dialer = created;
  if (rewrite !== undefined) {
    const { withRewrite } = await import('../routing/rewrite.ts');
    inner = at(['rewrite'], () => withRewrite(created, rewrite));
  }
  if (speed !== undefined) {
    const { withSpeed } = await import('../routing/outbounds/speed.ts');
    inner = withSpeed(inner, speed, () => counters.add('udp.droppedReply'));
  }
  // A group's members have timeouts of their own, and one around them all would cut the failover short.
  const hasMembers = 'of' in options || options.type === 'dynamic';
  const dialer = hasMembers && !options.dial ? inner : withDialPolicy(inner, options.dial ?? {});
  return options.idle ? (await import('../routing/outbounds/idle.ts')).withIdleLimits(dialer, options.idle) : dialer;
}

interface GraphParts {
  readonly outbounds: Outbounds;
  readonly parts: Parts;
  readonly resolver: Resolver;
  readonly sockets: Sockets | undefined;
  /** What a dynamic key may name, and where its last good copy is kept. */
  readonly plugins: readonly string[];
  readonly stateFolder: string | undefined;
  /** Tells the parts of one graph from those of another in the same config. */
  readonly scope: number;
}

export class OutboundGraph {
  private readonly from: GraphParts;
  private readonly ways = new Map<string, Way>();

  constructor(from: GraphParts) {
    this.from = from;
  }

  async way(name: string, given?: Ground): Promise<Way> {
    const key = JSON.stringify([this.from.scope, name, given?.key]);
    const known = this.ways.get(key);
    if (known) return known;
    if (this.ways.size >= MAX_WAYS) throw new ConfigError(['outbounds'], `these make more than ${MAX_WAYS} ways out`);
    const options = this.from.outbounds.get(name) as TypedOutboundOptions;
    const way = await (options.type === 'block'
      ? this.from.parts.get({ name: key, options }, () => ({
          dialer: createBlock(options),
          isProxy: false,
          step: { name, type: 'block', carriesUdp: false },
        }))
      : this.dialled(key, name, options, given));
    this.ways.set(key, way);
    return way;
  }

  private async dialled(key: string, name: string, options: Dialled, given: Ground | undefined): Promise<Way> {
    const own = await this.groundOf(name, options, given);
    const ground = own ?? (await this.sockets({}));
    const members: Way[] = [];
    for (const member of 'of' in options ? options.of : []) members.push(await this.way(member, own));

    const recipe = {
      name: key,
      options: options.type === 'dynamic' ? [options, this.from.plugins] : options,
      dependencies: [ground.dialer, ...members],
      logFields: { outbound: name },
    };
    const build = async (context: Context): Promise<Way & Pick<Outbound, 'start' | 'close'>> => {
      await refuseBypass(options, ground);
      const inner = await (options.type === 'dynamic'
        ? this.dynamic(options, own, ground.dialer, context)
        : create(options, ground.dialer, members, context));
      const dialer = await withPolicies(options, inner, context);
      const carriesUdp = dialer.openPackets !== undefined;
      if (!carriesUdp && ground.way)
        context.log.warn('a hop of this chain carries no UDP, so its datagrams are dropped');
      const step: Step = {
        name,
        type: options.type,
        server: 'server' in options ? options.server : options.rewrite,
        shape:
          'shape' in options || 'mux' in options ? (options.shape ?? (options.mux ? 'mux' : undefined)) : undefined,
        datagramShape: 'datagramShape' in options ? options.datagramShape : undefined,
        ...('of' in options ? { members: members.map((member) => member.step) } : { via: ground.way?.step }),
        carriesUdp,
      };
      const isProxy = options.type !== 'direct' || ground.way !== undefined;
      // For direct, `inner` is the ground, whose life is not ours.
      const owned = options.type === 'direct' ? undefined : inner;
      const used = [owned, ...('of' in options ? members : [ground.way])];
      const warmUp = (): Promise<unknown> => Promise.all(used.map((each) => each?.warmUp?.()));
      const joinSite = owned?.joinSite;
      return { dialer, step, isProxy, warmUp, joinSite, start: () => owned?.start?.(), close: () => owned?.close?.() };
    };
    return at(['outbounds', name], () => this.from.parts.get(recipe, build));
  }

  private async dynamic(
    options: DynamicOptions,
    own: Ground | undefined,
    via: Dialer,
    context: Context,
  ): Promise<Outbound> {
    const { openDynamicKey } = await import('./dynamic-key.ts');
    // Not the whole of `from`, which would keep this config alive after a reload.
    const { resolver, sockets, plugins, stateFolder } = this.from;
    const lasting = { resolver, sockets, plugins, stateFolder, scope: 0 };
    function dialersOf(config: Config, parts: Parts): (name: string) => Promise<Way> {
      const graph = new OutboundGraph({ ...lasting, outbounds: readOutbounds(config), parts });
      return (name) => graph.way(name, own);
    }
    return openDynamicKey(options, { ...context, via, plugins, stateFolder, dialersOf });
  }

  private async groundOf(name: string, options: Dialled, given: Ground | undefined): Promise<Ground | undefined> {
    if ('via' in options && options.via !== undefined) {
      const way = await this.way(options.via, given);
      const key = JSON.stringify([options.via, given?.key]);
      const steeredBy = `via: ${options.via}`;
      return { key, dialer: way.dialer, way: way.isProxy || way.step.type === 'block' ? way : undefined, steeredBy };
    }
    const { socket } = options;
    if (!socket) return given;
    return at(['outbounds', name, 'socket'], () => {
      if (given?.way)
        throw new UsageError(`a group sends this outbound via "${given.way.step.name}", so it has no sockets`);
      return this.sockets(socket);
    });
  }

  private sockets(options: OutboundSocketOptions): Promise<Ground> {
    const { parts, resolver, sockets, scope } = this.from;
    const key = JSON.stringify(options);
    return parts.get({ name: `sockets ${scope} ${key}`, options, dependencies: [resolver] }, ({ log }) => ({
      key,
      steeredBy: STEERING_OPTIONS.filter((name) => options[name] !== undefined).map((name) => `socket.${name}`)[0],
      dialer: createDirect(resolver, { sockets, socketOptions: outboundSocketOptions(options, log) }),
    }));
  }
}

async function create(
  options: Exclude<Dialled, DynamicOptions>,
  ground: Dialer,
  members: readonly Way[],
  context: Context,
): Promise<Outbound> {
  if (options.type === 'direct') {
    const [carrier] = options.carriers ?? [];
    if (!carrier) return ground;
    const outer = { ...context, via: ground };
    return carrier.type === 'split'
      ? (await import('../carriers/split/carrier.ts')).wrapDialer(carrier, outer)
      : (await import('../carriers/ossh/carrier.ts')).wrapDialer(carrier, outer);
  }
  if ('of' in options) {
    const { createGroup } = await import('../routing/outbounds/group.ts');
    return createGroup(
      options,
      members.map(({ step, dialer, isProxy }) => ({
        name: step.name,
        dialer,
        isDirect: !isProxy,
        isBlock: step.type === 'block',
      })),
      context,
    );
  }
  // Only an outbound of the library's user can do without one.
  if (options.server === undefined) return createOutbound(options, { ...context, via: ground });
  const outer = { ...context, via: ground, server: parseAddress(options.server), protocol: options.type };
  const { via, layers } = await at(['carriers'], () => carryDialer(options.carriers ?? [], outer));
  const protocol = await createOutbound(options, { ...context, via });
  const streams: Outbound = multiplexes(options)
    ? await (await import('./sessions.ts')).inSessions(options, protocol, context)
    : protocol;
  const top =
    options.datagramShape === undefined
      ? streams
      : await (await import('./links.ts')).inLink(options.datagramShape, options, streams, { ...context, via });
  return {
    connect: top.connect.bind(top),
    openPackets: top.openPackets?.bind(top),
    bind: top.bind?.bind(top),
    warmUp: top.warmUp?.bind(top),
    joinSite: top.joinSite?.bind(top),
    start() {
      for (const layer of layers) layer.start?.();
    },
    close() {
      for (const layer of [top, ...layers]) layer.close?.();
    },
  };
}

import type { Counters } from '../base/counters.ts';
import { codeOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { throttled } from '../base/throttle.ts';
import type { Address } from '../net/address.ts';
import type { Cancellation } from '../net/cancellation.ts';
import type { Binding, DialOptions } from '../net/dialer.ts';
import { blockedTarget, NetError } from '../net/errors.ts';
import type { Flow, Mapping, MappingClient, Origin, Router, Tab } from '../net/inbound.ts';
import type { Site } from '../net/site.ts';
import type { Stream } from '../net/stream.ts';
import type { Passage } from './dns/forwarder.ts';
import type { Interceptor } from './interception.ts';
import type { Limiter } from './limits/limiter.ts';
import { type Dial, overLimit } from './limits/meter.ts';
import type { MappingTable } from './mappings.ts';
import { isBlockedNow } from './new-blocks.ts';
import { statusOfAddress } from './refusals.ts';
import { type PacketParts, RoutedPackets } from './routed-packets.ts';
import { type Route, Steering, type SteeringParts } from './steering.ts';

export interface RouterParts extends SteeringParts {
  /** For each id that this inbound authenticates, its text for `Routes.accepts`. Nothing if no config lists them. */
  readonly credentials: ReadonlyMap<string, string> | undefined;
  readonly limiter: Limiter;
  readonly table: MappingTable;
  /** This inbound's entries of `table`, by its own ids. */
  readonly mappings: Map<string, Mapping>;
  readonly counters: Counters;
}

const ownerOf = ({ key, source }: Origin): string => key ?? source.host;

function dialOptions(flow: Flow, { permits }: Route, cancellation: Cancellation | undefined): DialOptions {
  return { cancellation, permits, asker: ownerOf(flow), sendsAtOnce: flow.hasData === true };
}

/** One inbound's way out. */
export class InboundRouter implements Router, PacketParts {
  readonly steering: Steering;
  readonly counters: Counters;
  readonly warn: Log['warn'];
  private readonly parts: RouterParts;

  constructor(parts: RouterParts) {
    this.parts = parts;
    this.steering = new Steering(parts);
    this.counters = parts.counters;
    this.warn = throttled(parts.log.warn);
  }

  get carriesPackets(): boolean {
    return this.steering.routes.carriesPackets;
  }

  admits(origin: Origin): boolean {
    if (this.isCurrent(origin) && this.parts.limiter.admits(this.parts.inbound, origin)) return true;
    this.counters.add('limits.refused');
    return false;
  }

  wantsName(flow: Flow): boolean {
    return this.steering.wantsName(flow);
  }

  async connect(flow: Flow, cancellation: Cancellation): Promise<Stream> {
    let route: Route | undefined;
    try {
      if (!this.admits(flow)) throw overLimit();
      const { rules } = this.steering.routes;
      const decision = this.steering.route(flow, flow.target, 'tcp');
      route = this.announced(flow, decision instanceof Promise ? await decision : decision);
      const name = this.nameToIntercept(flow, route);
      if (name !== undefined) return this.metered(flow, await this.intercepted(flow, route, name));
      const upstream = await route.way.dialer.connect(route.target, dialOptions(flow, route, cancellation));
      if (!this.parts.isServerSide) return this.metered(flow, upstream);
      const direct = route.way.isProxy ? undefined : upstream;
      const { routes } = this.steering;
      if (routes.rules !== rules && (await isBlockedNow(routes, this.parts.inbound, flow, direct))) {
        upstream.abort();
        throw new NetError('EBLOCKED', 'a rule blocks it');
      }
      return this.metered(flow, upstream, { flow, direct });
    } catch (error) {
      if (!cancellation.reason) this.report(error, route);
      if (flow.visit) {
        const isRefused = codeOf(error) === 'EBLOCKED';
        flow.visit.status = isRefused ? ((route && statusOfAddress(flow.target)) ?? 'ERR_BLOCKED') : 'ERR_CONNECT';
      }
      throw error;
    }
  }

  async bind(flow: Flow, cancellation: Cancellation): Promise<Binding> {
    if (!this.admits(flow)) throw overLimit();
    const route = this.announced(flow, await this.steering.route(flow, flow.target, 'tcp'));
    const { dialer, step } = route.way;
    if (step.type === 'block') throw new NetError('EBLOCKED', 'a rule blocks it');
    if (!dialer.bind) throw new NetError('EUNSUPPORTED', 'the outbound cannot accept connections');
    const { address, accepted } = await dialer.bind(route.target, dialOptions(flow, route, cancellation));
    const metered = accepted.then(({ stream, from }) => ({ stream: this.metered(flow, stream), from }));
    // The caller may have gone before it waits.
    metered.catch(() => {});
    return { address, accepted: metered };
  }

  openTab(origin: Origin, rate: number, onEnd: (error: Error) => void): Tab | undefined {
    return this.isCurrent(origin) ? this.parts.limiter.openTab(this.parts.inbound, origin, rate, onEnd) : undefined;
  }

  siteOf({ key }: Origin): Site | undefined {
    return key === undefined ? undefined : this.steering.routes.sites?.get(key);
  }

  findMapping(id: string): Mapping | undefined {
    return this.parts.mappings.get(id);
  }

  openMapping(id: string, origin: Origin, client: MappingClient): Mapping | undefined {
    if (!this.admits(origin)) return undefined;
    const { inbound, limiter, table, mappings } = this.parts;
    const conn = limiter.meterPackets(inbound, origin, new RoutedPackets(this, origin));
    const mapping = table.open(ownerOf(origin), client, conn, () => mappings.delete(id), origin);
    mappings.set(id, mapping);
    return mapping;
  }

  /** For what an inbound asks on a client's behalf: the rules steer it, and no limit counts it. */
  async passageFor(origin: Origin, target: Address, network: 'tcp' | 'udp'): Promise<Passage | undefined> {
    const route = await this.steering.routeByRules({ ...origin, program: '' }, target, network);
    if (this.steering.routes.logsAccess) this.steering.logAccess(origin, target, network, route);
    return route && route.way.step.type !== 'block' ? { dialer: route.way.dialer, target: route.target } : undefined;
  }

  /** A client that was accepted before a reload is judged by the keys from before it, so this is asked as well. */
  private isCurrent({ key, proof, isExternal }: Origin): boolean {
    if (isExternal) return true;
    if (!this.parts.credentials) return !proof?.isRevoked;
    return key === undefined || this.steering.routes.accepts(this.parts.inbound, this.parts.credentials.get(key) ?? '');
  }

  private announced(flow: Flow, route: Route | undefined): Route {
    if (this.steering.routes.logsAccess) this.steering.logAccess(flow, flow.target, 'tcp', route);
    if (!route) throw blockedTarget();
    return route;
  }

  private nameToIntercept(flow: Flow, { way, intercept }: Route): string | undefined {
    if (intercept === false || way.step.type === 'block') return undefined;
    const name = this.steering.interceptedName(flow.target, flow.name);
    if (name !== undefined || !intercept) return name;
    // To let it through would pass over the filter that the script has in mind.
    this.warn('a connection is blocked, since a script intercepts it and intercept.hosts does not name it');
    throw new NetError('EBLOCKED', 'the host is not named for interception');
  }

  private async intercepted(flow: Flow, route: Route, name: string): Promise<Stream> {
    const interceptor = this.steering.routes.interceptor as Interceptor;
    const connect = (target: Address, { cancellation }: DialOptions): Promise<Stream> =>
      route.way.dialer.connect(target, dialOptions(flow, route, cancellation)).catch((error) => {
        if (!cancellation?.reason) this.report(error, route);
        throw error;
      });
    return interceptor.open({
      name,
      caller: await this.steering.callerOf(flow, flow.target, 'tcp'),
      dialer: { connect },
      target: route.target,
      scripts: () => this.steering.routes.scripts,
    });
  }

  private metered(flow: Flow, upstream: Stream, dial?: Dial): Stream {
    if (!this.isCurrent(flow)) {
      upstream.abort();
      throw overLimit();
    }
    const stream = this.parts.limiter.meterStream(this.parts.inbound, flow, upstream, dial);
    stream.volume = this.counters.tallies.of(flow.key, flow.source.host).tcp.target;
    if (flow.visit) flow.visit.upstream = stream;
    return stream;
  }

  /** A target that fails is the client's business. A proxy that fails is the user's. */
  private report(error: unknown, route: Route | undefined): void {
    const cause = codeOf(error);
    this.counters.add(cause === 'EBLOCKED' ? 'tcp.refused' : 'tcp.dialFailed');
    if (!route?.way.isProxy || cause === 'EBLOCKED' || (error instanceof Error && 'isAboutTarget' in error)) return;
    this.warn('cannot reach the server', {
      outbound: route.way.step.name,
      cause,
      // Ours never name a destination.
      detail: error instanceof NetError ? error.message : undefined,
    });
  }
}

// Where one inbound's traffic goes: the rules, then the target policy.
import type { Log } from '../base/log.ts';
import { type Address, formatAddress } from '../net/address.ts';
import type { Dialer, Outbound } from '../net/dialer.ts';
import type { Flow, Origin } from '../net/inbound.ts';
import { ipFamily } from '../net/ip.ts';
import type { Resolver } from '../net/resolver.ts';
import type { Site } from '../net/site.ts';
import type { FakeNames } from './dns/fake-names.ts';
import type { Interceptor } from './interception.ts';
import { type Finding, ProgramFinder } from './programs/finder.ts';
import type { Match, Question, RuleSet } from './rules/rule-set.ts';
import type { Caller, Scripts } from './scripts/hooks.ts';
import { addressVerdict, chosenOutbound } from './scripts/verdicts.ts';
import type { TargetPolicy } from './target-policy.ts';

/** An outbound as it is shown to people. It holds no secret. */
export interface Step {
  readonly name: string;
  readonly type: string;
  readonly server?: string;
  /** As written, or `mux`. */
  readonly shape?: string;
  readonly datagramShape?: string;
  readonly via?: Step;
  readonly members?: readonly Step[];
  readonly carriesUdp: boolean;
}

export interface Way {
  readonly dialer: Dialer;
  /** Whether another machine may be the one that dials the target. */
  readonly isProxy: boolean;
  readonly step: Step;
  /** As in `Outbound`, for all that it uses too. */
  warmUp?(): Promise<unknown>;
  readonly joinSite?: Outbound['joinSite'];
}

/** What the running config says of routing. A reload replaces the whole. */
export interface Routes {
  readonly rules: RuleSet;
  readonly scripts?: Scripts;
  readonly interceptor?: Interceptor;
  readonly fake?: FakeNames;
  readonly resolver: Resolver;
  readonly ways: ReadonlyMap<string, Way>;
  readonly defaultWay: Way;
  /** By the id of the key that may join. */
  readonly sites?: ReadonlyMap<string, Site>;
  readonly carriesPackets: boolean;
  /** The inbounds whose clients may reach private targets. */
  readonly allowsPrivate: ReadonlySet<string>;
  /** `credential` is one text for each key and user, which changes with its password. */
  accepts(inbound: string, credential: string): boolean;
  readonly logsAccess: boolean;
}

export interface Route {
  readonly way: Way;
  /** The object that was asked about, unless a rule rewrote it or it was a fake address. */
  readonly target: Address;
  readonly permits: (dialled: Address) => boolean;
  /** What a script has said of interception, if any has. */
  readonly intercept?: boolean;
  /** Only where there are scripts. */
  readonly caller?: Caller;
}

export interface SteeringParts {
  readonly inbound: string;
  /** Whether its clients hold keys to a server, rather than being this machine's own users. */
  readonly isServerSide: boolean;
  routes(): Routes;
  readonly policy: TargetPolicy;
  readonly log: Log;
}

/** What a proxy may turn into an address without asking anybody, such as 0x7f.1, [::1], ::1%lo or x@127.0.0.1#. */
const SELF_RESOLVING = /[^\w.-]|(^|\.)(localhost[46]?|localdomain[46]?|ip6-[a-z]+|\d+|0x[\da-f]*)\.*$/i;

export class Steering {
  private readonly parts: SteeringParts;
  private readonly programs = new ProgramFinder();
  readonly permits: Route['permits'];
  /** For a host that the operator's own rule has put in. */
  private readonly permitsRewritten: Route['permits'];

  constructor(parts: SteeringParts) {
    this.parts = parts;
    this.permits = (dialled) => !this.isFake(dialled) && parts.policy.permits(dialled, this.allowsPrivate());
    this.permitsRewritten = (dialled) => !this.isFake(dialled) && parts.policy.permits(dialled, true);
  }

  get routes(): Routes {
    return this.parts.routes();
  }

  /** Nothing when the policy refuses a target that would go to a proxy. `direct` asks `permits` itself. */
  route(origin: Origin, asked: Address, network: 'tcp' | 'udp'): Route | undefined | Promise<Route | undefined> {
    const { routes } = this;
    if (!routes.scripts) return this.routeByRules(origin, asked, network);
    const caller = this.callerOf(origin, asked, network);
    return caller instanceof Promise
      ? caller.then((late) => this.routeByScripts(late, asked, network))
      : this.routeByScripts(caller, asked, network);
  }

  /** As `route`, without the scripts. */
  routeByRules(origin: Origin, asked: Address, network: 'tcp' | 'udp'): ReturnType<Steering['route']> {
    const { routes } = this;
    const target = this.reveal(asked);
    if (!target) return undefined;
    const question = this.questionOf(origin, target, network, asked);
    const match = routes.rules.match(question, routes.resolver);
    return match instanceof Promise
      ? match.then((late) => this.follow(routes, late, target))
      : this.follow(routes, match, target);
  }

  /** As `route`, without the rules either. */
  routeThrough(outbound: string, target: Address): ReturnType<Steering['route']> {
    return this.routes.ways.has(outbound) ? this.follow(this.routes, { use: outbound, target }, target) : undefined;
  }

  /** The client as scripts see it. */
  callerOf(origin: Origin, asked: Address, network: 'tcp' | 'udp'): Caller | Promise<Caller> {
    const finding = this.routes.scripts?.usesPrograms ? this.programOf(origin, asked, network) : {};
    const caller = ({ program }: Finding): Caller => ({ inbound: this.parts.inbound, origin, program: program?.path });
    return finding instanceof Promise ? finding.then(caller) : caller(finding);
  }

  wantsName(flow: Flow): boolean {
    const { target } = flow;
    const { rules, scripts } = this.routes;
    if (ipFamily(target.host) === 0 || this.isFake(target)) return false;
    if (this.routes.interceptor?.watches(target.port)) return true;
    return Boolean(scripts?.has('onAddress') || rules.wantsName?.(this.questionOf(flow, target, 'tcp', target)));
  }

  /** By its name, if `target` is a fake address. Nothing if it stands for none, or this inbound's clients may not know. */
  reveal(target: Address): Address | undefined {
    const { fake } = this.routes;
    return !fake || (this.parts.isServerSide && !this.allowsPrivate()) ? target : fake.reveal(target);
  }

  /** The name that the client asks for, if the config names it for interception. */
  interceptedName(asked: Address, sniffed?: string): string | undefined {
    const { interceptor } = this.routes;
    if (!interceptor || this.parts.isServerSide) return undefined;
    return interceptor.find(sniffed ?? (this.reveal(asked) ?? asked).host, asked.port);
  }

  /** `asked` is the target as the client gave it. */
  programOf(origin: Origin, asked: Address, network: 'tcp' | 'udp'): Finding | Promise<Finding> {
    return this.parts.isServerSide ? {} : this.programs.find(origin, asked, network);
  }

  logAccess({ source, key }: Origin, target: Address, network: 'tcp' | 'udp', route: Route | undefined): void {
    this.parts.log.info('access', {
      source: formatAddress(source),
      key,
      network,
      target: formatAddress(this.reveal(target) ?? target),
      outbound: route?.way.step.name,
    });
  }

  /** The rules and the policy take a script's target as they would a client's, and a rule that blocks it wins. */
  private routeByScripts(caller: Caller, asked: Address, network: 'tcp' | 'udp'): ReturnType<Steering['route']> {
    const { routes } = this;
    const revealed = this.reveal(asked);
    if (!revealed) return undefined;
    const { block, target, outbound, intercept } = addressVerdict(routes.scripts, caller, revealed, network);
    if (block) return this.routeThrough('block', revealed);
    const question = this.questionOf(caller.origin, target, network, asked);
    const finish = (match: Match | undefined): ReturnType<Steering['route']> => {
      const choice = { use: chosenOutbound(routes, match?.use, outbound), target: match?.target ?? target };
      const route = this.follow(routes, choice, target);
      const marked = (found: Route | undefined): Route | undefined => found && { ...found, intercept, caller };
      return route instanceof Promise ? route.then(marked) : marked(route);
    };
    // A sniffed name is that of the old host.
    const seen = target.host === revealed.host ? question : { ...question, name: undefined };
    const match = routes.rules.match(seen, routes.resolver);
    return match instanceof Promise ? match.then(finish) : finish(match);
  }

  private questionOf(origin: Origin, target: Address, network: 'tcp' | 'udp', asked: Address): Question {
    const { key, source, name } = origin as Flow;
    const findProgram = this.routes.rules.usesPrograms ? () => this.programOf(origin, asked, network) : undefined;
    return { target, network, inbound: this.parts.inbound, key, source: source.host, name, findProgram };
  }

  /** Never dialled, even as a name's address: that would lead back here. */
  private isFake({ host }: Address): boolean {
    return this.routes.fake?.holds(host) === true;
  }

  private allowsPrivate(): boolean {
    return this.routes.allowsPrivate.has(this.parts.inbound);
  }

  private follow(
    routes: Routes,
    match: Pick<Match, 'use' | 'target'> | undefined,
    asked: Address,
  ): ReturnType<Steering['route']> {
    const way = match?.use === undefined ? routes.defaultWay : (routes.ways.get(match.use) as Way);
    const target = match?.target ?? asked;
    const isRewritten = target.host !== asked.host;
    const route = { way, target, permits: isRewritten ? this.permitsRewritten : this.permits };
    if (!way.isProxy) return route;
    if (ipFamily(target.host) !== 0) return route.permits(target) ? route : undefined;

    // The proxy may run on this machine, and a name tells nothing until the proxy has resolved it.
    const isGuarded = this.parts.policy.protects(target.port);
    if (SELF_RESOLVING.test(target.host) && (isGuarded || !(isRewritten || this.allowsPrivate()))) return undefined;
    // The names that this machine's own users ask for must not reach the local resolver.
    return isGuarded && this.parts.isServerSide ? this.ifPermittedHere(routes.resolver, route) : route;
  }

  private async ifPermittedHere(resolver: Resolver, route: Route): Promise<Route | undefined> {
    const { host: name, port } = route.target;
    const hosts = (await Promise.all([resolver.lookup(name, 4), resolver.lookup(name, 6)]).catch(() => [])).flat();
    return hosts.length > 0 && hosts.every((host) => route.permits({ host, port })) ? route : undefined;
  }
}

// A name server for clients: fixed names, then rules, then other name servers.
import { at, codeOf, UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import { listensOnLoopback } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { Arrival, Inbound, InboundContext, Origin, Port } from '../../net/inbound.ts';
import { ipFamily } from '../../net/ip.ts';
import type { Peer } from '../../net/packets.ts';
import type { Stream } from '../../net/stream.ts';
import { type DomainSet, domainMatcher } from '../rules/domains.ts';
import { findLists, isMissing, type List } from '../rules/lists.ts';
import type { QueryVerdict } from '../scripts/hooks.ts';
import type { Steering } from '../steering.ts';
import { Conversation } from './conversation.ts';
import type { FakeNames } from './fake-names.ts';
import { Forwarder, type Ways } from './forwarder.ts';
import { configuredHosts, fixedAddresses, type HostTable } from './hosts.ts';
import { RCODE, TYPE } from './messages.ts';
import { writtenName } from './names.ts';
import { Request } from './request.ts';
import type { DnsInboundOptions, DnsOptions } from './schema.ts';
import { ScriptedServers } from './scripted.ts';
import { readServers, type Server } from './servers.ts';

/** Of queries that await their reply, many of which may share one query to a name server. */
const MAX_WAITING = 4096;
const MAX_WAITING_PER_CLIENT = 256;
const TYPES_WITH_ADDRESSES: readonly number[] = [TYPE.A, TYPE.AAAA, TYPE.SVCB, TYPE.HTTPS];

export interface DnsInboundContext extends InboundContext, Ways {
  readonly lists: ReadonlyMap<string, List>;
  readonly hosts: DnsOptions['hosts'];
  /** Whether the allow and ban lists and the other limits let this client ask. */
  admits(origin: Origin): boolean;
  /** Those of the running config. */
  fakeNames(): FakeNames | undefined;
  readonly steering: Steering;
}

interface Rule {
  readonly domains: DomainSet | undefined;
  readonly lists: readonly List[] | undefined;
  /** Absent for a block. */
  readonly servers: readonly Server[] | undefined;
  /** Whether its servers are asked only about other things than addresses. */
  readonly isFake?: boolean;
}

async function readRule(
  options: NonNullable<DnsInboundOptions['rules']>[number],
  context: DnsInboundContext,
): Promise<Rule> {
  const { list, servers, block } = options;
  if (!servers === !block) throw new UsageError('a rule needs either servers or block: true');
  const domains = await domainMatcher(options);
  if (!domains && !list) throw new UsageError('a rule needs domain, exactDomain, domainPattern or list');
  return {
    domains,
    lists: list && findLists(list, context.lists),
    servers: servers && (await readServers(servers, context)),
  };
}

class DnsService {
  private readonly rules: readonly Rule[];
  private readonly dropped: readonly number[];
  private readonly context: DnsInboundContext;
  private readonly hosts: HostTable;
  private readonly forwarder: Forwarder;
  private readonly scripted: ScriptedServers;
  private readonly warn: Log['warn'];
  private readonly conversations = new Set<Conversation>();
  private readonly waitingOf = new Map<string, number>();
  private waiting = 0;
  private closed = false;

  /** The last of `rules` has no condition. */
  constructor(rules: readonly Rule[], dropped: readonly number[], context: DnsInboundContext) {
    this.rules = rules;
    this.dropped = dropped;
    this.context = context;
    this.hosts = configuredHosts(context.hosts);
    this.forwarder = new Forwarder(context);
    this.scripted = new ScriptedServers(context, context.steering);
    this.warn = throttled(context.log.warn);
  }

  acceptPacket(bytes: Buffer, from: Peer, socket: Port): void {
    const request = Request.read(bytes);
    if (!request) throw new NetError('EPROTO', 'this is no DNS query');
    const origin = { source: from, local: socket.address };
    // Silence, since the sender's address may be forged.
    if (!this.admits(origin)) return;
    this.answer(request, origin).then((reply) => socket.send(request.asDatagram(reply), from));
  }

  async acceptStream(stream: Stream, arrival: Arrival): Promise<void> {
    const origin = { source: arrival.source, local: arrival.local };
    const conversation = new Conversation(stream, arrival, async (request) =>
      this.admits(origin) ? this.answer(request, origin) : request.reply(RCODE.refused),
    );
    if (this.closed) conversation.leave();
    this.conversations.add(conversation);
    await conversation.over;
    this.conversations.delete(conversation);
  }

  /** A connection that stayed would keep the old rules for as long as its client liked. */
  close(): void {
    this.closed = true;
    for (const conversation of this.conversations) conversation.leave();
    this.forwarder.close();
  }

  private admits(origin: Origin): boolean {
    const hasRoom =
      this.waiting < MAX_WAITING && (this.waitingOf.get(origin.source.host) ?? 0) < MAX_WAITING_PER_CLIENT;
    if (hasRoom && this.context.admits(origin)) return true;
    this.context.counters.add('dns.refused');
    return false;
  }

  private countWaiting({ source }: Origin, change: number): void {
    const count = (this.waitingOf.get(source.host) ?? 0) + change;
    if (count === 0) this.waitingOf.delete(source.host);
    else this.waitingOf.set(source.host, count);
    this.waiting += change;
  }

  private async answer(request: Request, origin: Origin): Promise<Buffer> {
    this.countWaiting(origin, 1);
    try {
      return await this.resolve(request, origin);
    } catch (error) {
      this.context.counters.add('dns.failed');
      // A system error's message may hold the name.
      this.warn('cannot answer a query', { cause: error instanceof NetError ? error.message : codeOf(error) });
      return request.reply(RCODE.failed);
    } finally {
      this.countWaiting(origin, -1);
    }
  }

  private async resolve(request: Request, origin: Origin): Promise<Buffer> {
    const { fault, name, type } = request;
    if (fault !== undefined) return request.reply(fault);
    const isDropped = this.dropped.includes(type);
    const said = this.context.steering.routes.scripts?.has('onQuery') ? await this.askScripts(request, origin) : {};
    if (said.block) return request.reply(RCODE.noSuchName);
    if (said.answer) {
      const isAsked = (host: string): boolean => type === (ipFamily(host) === 4 ? TYPE.A : TYPE.AAAA);
      return request.reply(RCODE.ok, isDropped ? [] : said.answer.filter(isAsked));
    }
    const fixed = fixedAddresses(this.hosts, name, type === TYPE.A ? 4 : 6);
    if (fixed) return request.reply(RCODE.ok, !isDropped && (type === TYPE.A || type === TYPE.AAAA) ? fixed : []);

    const { servers, isFake } = (await this.ruleFor(name)) ?? {};
    if (!servers) return request.reply(RCODE.noSuchName);
    if (isDropped) return request.reply(RCODE.ok);
    if (isFake && !said.resolver && TYPES_WITH_ADDRESSES.includes(type)) return this.fakeReply(request);
    const reply = await this.forwarder.ask(await this.scripted.choose(said, servers), request.forwarded(), origin);
    return reply ? request.adopt(reply) : request.reply(RCODE.refused);
  }

  private async askScripts({ name, type }: Request, origin: Origin): Promise<QueryVerdict> {
    const { steering } = this.context;
    // As a datagram, for which the client's connection is looked at too.
    const caller = await steering.callerOf(origin, origin.local ?? origin.source, 'udp');
    return steering.routes.scripts?.onQuery(caller, name, type) ?? {};
  }

  private async fakeReply(request: Request): Promise<Buffer> {
    const { name, type } = request;
    if (writtenName(name) !== name) return request.reply(RCODE.noSuchName);
    // The hints of an HTTPS or SVCB record would lead the client around the fake address.
    if (type !== TYPE.A && type !== TYPE.AAAA) return request.reply(RCODE.ok);
    const host = await this.context.fakeNames()?.addressOf(name, type === TYPE.A ? 4 : 6);
    return host ? request.reply(RCODE.ok, [host]) : request.reply(RCODE.failed);
  }

  private async ruleFor(name: string): Promise<Rule | undefined> {
    for (const rule of this.rules) {
      const { domains, lists } = rule;
      if (domains && !domains.has(name)) continue;
      for (;;) {
        if (!lists || lists.some(({ entries }) => entries?.names.has(name))) return rule;
        const missing = lists.find(isMissing);
        if (!missing) break;
        if (!missing.arrival) throw new NetError('EBLOCKED', `the list ${missing.name} has not arrived`);
        await missing.arrival;
      }
    }
    return undefined;
  }
}

/** A device's name server has no port. */
type ServiceOptions = Omit<DnsInboundOptions, 'type' | 'listen'> & { readonly listen?: string };

function warnIfOpen({ listen, limits }: ServiceOptions, log: Log): void {
  if (listen === undefined || limits?.allow || listensOnLoopback(listen)) return;
  log.warn('this name server answers anyone who can reach it, and can be used to flood others: set limits.allow');
}

export async function createDnsInbound(options: ServiceOptions, context: DnsInboundContext): Promise<Inbound> {
  const { network = 'both', drop = [] } = options;
  const rules: Rule[] = [];
  for (const [index, rule] of options.rules?.entries() ?? []) {
    rules.push(await at(['rules', index], () => readRule(rule, context)));
  }
  const servers = await readServers(options.servers, context);
  rules.push({ domains: undefined, lists: undefined, servers, isFake: options.fake });
  warnIfOpen(options, context.log);
  const service = new DnsService(
    rules,
    drop.map((type) => TYPE[type]),
    context,
  );
  return {
    acceptStream: network === 'udp' ? undefined : service.acceptStream.bind(service),
    acceptPacket: network === 'tcp' ? undefined : service.acceptPacket.bind(service),
    close: () => service.close(),
  };
}

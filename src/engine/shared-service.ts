// The service of a shared port. Each inbound in turn looks at a connection and falls back to the next, then to the site.
import type { Context } from '../base/context.ts';
import { asError, at, ConfigError, codeOf, messageOf, UsageError } from '../base/errors.ts';
import { claimRequest } from '../carriers/http-front.ts';
import type { Http2Inbound } from '../carriers/http2/carrier.ts';
import { carryInbound } from '../carriers/index.ts';
import { remoteSite, type Site } from '../carriers/site/site.ts';
import type { Config, InboundOptions } from '../config/schema.ts';
import { type Address, parseAddress } from '../net/address.ts';
import { createDirect } from '../net/direct.ts';
import type { Arrival, Inbound, InboundContext } from '../net/inbound.ts';
import { isUnspecified } from '../net/ip.ts';
import { amendArrival, rewind } from '../net/opening.ts';
import type { Stream } from '../net/stream.ts';
import { TargetPolicy } from '../routing/target-policy.ts';
import type { Service } from './door.ts';
import type { Lasting } from './inbounds.ts';
import { arrivesAt } from './loops.ts';
import type { Parts } from './parts.ts';
import { pathsOf, type SharedPort, type Tenant } from './shared-ports.ts';

/** The service of one inbound, without the carriers that its port takes off. */
export interface TenantService extends Service {
  readonly context: InboundContext;
}

type Member = Tenant & { readonly service: TenantService };
type Taker = Pick<Service, 'inbound' | 'log' | 'admitsSource'>;

const NOTHING = Buffer.alloc(0);

/** A visitor must get neither a proxy nor the way back to where it came from. */
function forbiddenListeners({ inbounds = {}, metrics }: Config): [what: string, listen: Address][] {
  const listeners = Object.entries(inbounds)
    .filter(([, { type, fallback }]) => fallback || type === 'proxy')
    .flatMap(([name, { listen }]): [string, string][] => (listen ? [[`the inbound "${name}"`, listen]] : []));
  if (metrics) listeners.push(['the listener of the metrics', metrics.listen]);
  return listeners.map(([what, listen]) => [what, parseAddress(listen, '::')]);
}

async function openSite(
  fallback: NonNullable<InboundOptions['fallback']>,
  forbidden: [string, Address][],
  lasting: Lasting,
  { log }: Context,
): Promise<Site> {
  if (typeof fallback !== 'string') {
    const { checkFolder } = await import('../protocols/files/inbound.ts');
    at(['folder'], () => checkFolder(fallback.folder));
    return (await import('../carriers/site/folder.ts')).folderSite(fallback.folder);
  }
  const server = parseAddress(fallback);
  const own = forbidden.find(([, listen]) => arrivesAt(listen, server));
  if (own) throw new UsageError(`this is ${own[0]}: a fallback has to be a web server`);
  // A name may lead there too, and control listeners open later.
  const everywhere = new TargetPolicy();
  for (const [, { host, port }] of forbidden) if (isUnspecified(host)) everywhere.protect(port);
  const permits = (dialled: Address): boolean =>
    lasting.policy.permits(dialled, true) &&
    everywhere.permits(dialled, true) &&
    !forbidden.some(([, listen]) => arrivesAt(listen, dialled));
  return remoteSite(
    (cancellation) => createDirect(lasting.routes().resolver).connect(server, { cancellation, permits }),
    log,
  );
}

/** Those with paths come first, since they know at once what is not theirs. */
async function takersOf(
  members: Member[],
  site: Site | undefined,
  { log, counters }: Context,
): Promise<[Taker[], Inbound?]> {
  const http2 = members.filter(({ inner }) => inner[0]?.type === 'http2');
  const others = members.filter((member) => !http2.includes(member));
  const takers: Taker[] = others
    .toSorted((a, b) => pathsOf(b).length - pathsOf(a).length)
    .map(({ service }) => service);
  const offersHttp2 = members[0]?.outer.some((carrier) => carrier.type === 'tls' && carrier.alpn?.includes('h2'));
  if (http2.length === 0 && !(site && offersHttp2)) return [takers];
  const routes = http2.map(({ service: { inbound, admitsSource } }) => ({
    ...(inbound as Http2Inbound).route,
    admitsSource,
  }));
  const inbound = (await import('../carriers/http2/server.ts')).http2Inbound({ routes, site, log, counters });
  return [[{ inbound, log, admitsSource: () => true }, ...takers], inbound];
}

function inTurn(takers: Taker[], site: Site | undefined, endsInPaths: boolean): NonNullable<Inbound['acceptStream']> {
  function offer(from: number, stream: Stream, read: Buffer, arrival: Arrival): void {
    if (stream.closed) return;
    const index = takers.findIndex((taker, place) => place >= from && taker.admitsSource(arrival.source.host));
    const taker = takers[index];
    // A visitor is never admitted: it can be shed, and its deadline starts anew whenever bytes pass.
    if (!taker && site) site.serve(stream, read, () => arrival.dismiss());
    else if (!taker && endsInPaths) void claimRequest(rewind(stream, read), arrival, () => undefined);
    else if (!taker) stream.abort();
    else {
      const isLast = index === takers.length - 1 && !site && !endsInPaths;
      const fallBack: Arrival['fallBack'] = isLast
        ? undefined
        : (rest, taken) => offer(index + 1, rest, taken, arrival);
      taker.inbound.acceptStream?.(rewind(stream, read), amendArrival(arrival, { fallBack })).catch((error) => {
        const code = codeOf(error);
        taker.log[code ? 'debug' : 'error']('a connection failed', { cause: code ?? messageOf(error) });
        stream.abort(asError(error));
      });
    }
  }
  return async (stream, arrival) => offer(0, stream, NOTHING, arrival);
}

async function createShared(
  members: [Member, ...Member[]],
  forbidden: [string, Address][],
  lasting: Lasting,
  context: Context,
): Promise<Service> {
  const [first] = members;
  const services = members.map(({ service }) => service);
  const pathless = members.find((member) => pathsOf(member).length === 0);
  if (members.length > 1 && pathless?.options.type === 'tunnel') {
    throw new ConfigError(['inbounds', pathless.name, 'listen'], 'a tunnel needs a path of its own to share a port');
  }
  const host = members.find(({ options }) => options.fallback);
  const fallback = host?.options.fallback;
  const site = fallback
    ? await at(['inbounds', host.name, 'fallback'], () => openSite(fallback, forbidden, lasting, context))
    : undefined;
  const [takers, http2] = await takersOf(members, site, context);
  const alpn = http2 ? ['h2', 'http/1.1'] : ['http/1.1'];
  const outer = first.outer.map((carrier) =>
    carrier.type === 'tls' ? { ...carrier, alpn: carrier.alpn ?? alpn } : carrier,
  );
  const acceptPacket = pathless?.service.inbound.acceptPacket?.bind(pathless.service.inbound);
  const front: Inbound = {
    acceptStream: inTurn(takers, site, !pathless),
    ...(acceptPacket && { acceptPacket }),
    close: () => http2?.close?.(),
  };
  const tasks: (() => void)[] = [];
  const own = { ...first.service.context, ...context, onStart: (task: () => void) => tasks.push(task) };
  const inbound = await at(['inbounds', first.name, 'carriers'], () => carryInbound(outer, front, own));
  return {
    ...first.service,
    inbound,
    sharedWith: members.slice(1).map(({ name }) => name),
    handshakeMs: Math.max(...services.map(({ handshakeMs }) => handshakeMs)),
    admitsSource: (source) => services.some((service) => service.admitsSource(source)),
    start() {
      for (const task of tasks.splice(0)) task();
    },
    close: () => inbound.close?.(),
  };
}

export function sharedService(
  port: SharedPort,
  services: ReadonlyMap<string, TenantService>,
  config: Config,
  parts: Parts,
  lasting: Lasting,
): Promise<Service> {
  const members = port.map((tenant) => ({ ...tenant, service: services.get(tenant.name) })) as [Member, ...Member[]];
  const forbidden = forbiddenListeners(config);
  const recipe = {
    name: `port ${port[0].name}`,
    options: forbidden,
    dependencies: members.map(({ service }) => service),
    logFields: { inbound: port[0].name },
  };
  return parts.get(recipe, (context) => createShared(members, forbidden, lasting, context));
}

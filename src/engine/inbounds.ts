// From the inbounds of a config to services that ports can hand their traffic to.

import type { Context } from '../base/context.ts';
import { at, ConfigError } from '../base/errors.ts';
import { importLater } from '../base/later.ts';
import type { Log } from '../base/log.ts';
import { parseDuration } from '../base/units.ts';
import { carryInbound, runsPlugin } from '../carriers/index.ts';
import type { Config, InboundOptions } from '../config/schema.ts';
import type { TunInbound } from '../device/tun/inbound.ts';
import { listensOnLoopback } from '../net/address.ts';
import type { Cancellation } from '../net/cancellation.ts';
import type { Dialer } from '../net/dialer.ts';
import type { Inbound, InboundContext, Mapping } from '../net/inbound.ts';
import { isOwnType } from '../net/own-module.ts';
import { createInbound } from '../protocols/index.ts';
import type { ServerContext } from '../protocols/shadowsocks/inbound.ts';
import type { Replays } from '../protocols/shadowsocks/replays.ts';
import { type FakeRanges, fakeRangesOf } from '../routing/dns/fake-ranges.ts';
import type { DnsInboundContext } from '../routing/dns/inbound.ts';
import type { Limiter } from '../routing/limits/limiter.ts';
import type { MappingTable } from '../routing/mappings.ts';
import { listenSocketOptions } from '../routing/outbounds/socket-options.ts';
import { InboundRouter } from '../routing/router.ts';
import type { List } from '../routing/rules/lists.ts';
import type { Routes, Way } from '../routing/steering.ts';
import type { TargetPolicy } from '../routing/target-policy.ts';
import type { Crew } from './crew.ts';
import type { Front, Service } from './door.ts';
import { holdersOf, keyGroupOf } from './keys.ts';
import type { LiveKeys } from './live-keys.ts';
import type { Parts } from './parts.ts';
import { refusePortClashes } from './port-clashes.ts';
import { sharedPorts } from './shared-ports.ts';
import type { TenantService } from './shared-service.ts';

const HANDSHAKE_TIMEOUT = '60s';

const loadSessions = importLater(() => import('./sessions.ts'));
const loadLinks = importLater(() => import('./links.ts'));

/** What outlasts every reload. */
export interface Lasting {
  readonly stopping?: Cancellation;
  readonly stateFolder: string | undefined;
  readonly policy: TargetPolicy;
  readonly limiter: Limiter;
  readonly table: MappingTable;
  readonly replays: Replays;
  readonly liveKeys?: LiveKeys;
  readonly crew?: Crew;
  /** Those of the running config. */
  routes(): Routes;
}

/** Whether others' devices connect to it, so that it has to guard the network behind it. */
export function isServerSide(options: InboundOptions): boolean {
  if (isOwnType(options.type)) return true;
  if (options.type === 'blinksocks') return true;
  if (options.type === 'ssh') return true;
  if (options.type === 'brook') return true;
  return options.type === 'shadowsocks' || (options.type === 'proxy' && Boolean(options.carriers?.length));
}

export function allowsPrivate(options: InboundOptions): boolean {
  return options.allowPrivate ?? !isServerSide(options);
}

export const partsOfInbound = (name: string): [mappings: string, service: string, port: string] => [
  `mappings ${name}`,
  `inbound ${name}`,
  `port ${name}`,
];

function warnIfOpen(options: InboundOptions, log: Log): void {
  if (options.type !== 'proxy' || options.users || options.userCheck || options.limits?.allow) return;
  if (listensOnLoopback(options.listen)) return;
  log.warn('the proxy asks for no password: anyone who can reach its address can use it');
}

/** An inbound's mappings outlast changes to its keys, but not to its protocol or its socket. */
function mappingsPart(name: string, options: InboundOptions, parts: Parts): Promise<{ byId: Map<string, Mapping> }> {
  const { type, listen, socket, carriers } = options;
  const network = 'network' in options ? options.network : undefined;
  return parts.get({ name: partsOfInbound(name)[0], options: [type, listen, socket, carriers, network] }, newMappings);
}

function newMappings(): { byId: Map<string, Mapping>; close(): void } {
  const byId = new Map<string, Mapping>();
  return {
    byId,
    close() {
      for (const mapping of byId.values()) mapping.close();
    },
  };
}

interface Sources {
  readonly lasting: Lasting;
  readonly lists: ReadonlyMap<string, List>;
  readonly hosts: NonNullable<Config['dns']>['hosts'];
  readonly mappings: Map<string, Mapping>;
  /** For a device, which has to route them. */
  readonly fakeRanges?: FakeRanges;
  /** On a shared port, those inside what the port takes off. */
  readonly carriers: InboundOptions['carriers'];
}

async function createProtocol(
  name: string,
  options: InboundOptions,
  from: Sources,
  base: Context,
): Promise<[Inbound, InboundContext]> {
  const { lasting, lists, hosts, mappings } = from;
  const credentials = new Map(holdersOf(options).map(({ id, credential }) => [id, credential]));
  const group = keyGroupOf(options);
  const ring = group === undefined ? undefined : lasting.liveKeys?.ring(group);
  const router = new InboundRouter({
    ...lasting,
    ...base,
    inbound: name,
    isServerSide: isServerSide(options),
    credentials: ring ? undefined : credentials,
    mappings,
  });
  const context: ServerContext = {
    ...base,
    router,
    replays: lasting.replays,
    stopping: lasting.stopping,
    ring,
    sessions: async (server) => (await loadSessions()).sessionAcceptor(server, router, lasting.stopping),
    links: async (server) => (await loadLinks()).linkAcceptor(server, router, mappings),
  };
  if (options.type === 'proxy' && options.userCheck) {
    const { userCheck } = options;
    const { UserCheck } = await import('./user-check.ts');
    const check = at(['userCheck'], () => new UserCheck(userCheck, () => runningOutbound(lasting, 'direct'), base));
    context.checkUser = (login) => check.identify(login);
  }
  const dnsContext = (): DnsInboundContext => ({
    ...context,
    lists,
    hosts,
    outbound: (outbound) => runningOutbound(lasting, outbound),
    route: (origin, target, network) => router.passageFor(origin, target, network),
    admits: (origin) => router.admits(origin),
    fakeNames: () => lasting.routes().fake,
    steering: router.steering,
  });
  let protocol: Inbound;
  if (options.type === 'dns') {
    protocol = await (await import('../routing/dns/inbound.ts')).createDnsInbound(options, dnsContext());
  } else if (options.type === 'tun') {
    protocol = await (await import('../device/tun/inbound.ts')).createTunInbound(
      options,
      from.fakeRanges,
      dnsContext(),
    );
  } else if (options.type === 'redirect' || options.type === 'tproxy') {
    protocol = (await import('../device/transparent/inbound.ts')).createInbound(options, context);
  } else protocol = await createInbound(options, context);
  return [await at(['carriers'], () => carryInbound(from.carriers ?? [], protocol, context)), context];
}

/** A name that a reload has removed leads nowhere. */
export function runningOutbound(lasting: Lasting, name: string | undefined): Dialer {
  const { ways, defaultWay } = lasting.routes();
  return (name === undefined ? defaultWay : (ways.get(name) ?? (ways.get('block') as Way))).dialer;
}

async function frontOf(options: InboundOptions, context: Context): Promise<Front | undefined> {
  const [outermost] = options.carriers ?? [];
  if (outermost?.type !== 'plugin' || !(await runsPlugin([outermost], 'server'))) return undefined;
  const { pluginFront } = await import('./plugin-door.ts');
  return at(['carriers', 0], () => pluginFront(outermost, options, context));
}

async function createService(
  name: string,
  options: InboundOptions,
  from: Sources,
  context: Context,
): Promise<TenantService> {
  const tasks: (() => void)[] = [];
  const life = { stateFolder: from.lasting.stateFolder, onStart: (task: () => void) => tasks.push(task) };
  const [inbound, own] = await createProtocol(name, options, from, { ...context, ...life });
  warnIfOpen(options, context.log);
  const { limiter } = from.lasting;
  return {
    name,
    inbound,
    context: own,
    ...(options.type === 'tun'
      ? (await import('./tun-door.ts')).tunPlace(inbound as TunInbound, context)
      : { listen: options.listen, front: await frontOf(options, context) }),
    socketOptions: {
      ...at(['socket'], () => listenSocketOptions(options.socket ?? {}, context.log)),
      ...(inbound.isTransparent && { transparent: true }),
    },
    handshakeMs: parseDuration(options.handshakeTimeout ?? HANDSHAKE_TIMEOUT),
    log: context.log,
    admitsSource: (host) => limiter.admitsSource(name, host),
    start() {
      for (const task of tasks.splice(0)) task();
    },
    close: () => inbound.close?.(),
  };
}

/** Root's capabilities go with a change of user, and sockets for replies are opened, and routes restored, long after that. */
function refuseLosingPrivilege(services: readonly Service[], { user }: Config): void {
  const needy = services.find(
    ({ inbound, front }) => front?.holdsMachine || (inbound.isTransparent && inbound.acceptPacket),
  );
  if (!needy || user === undefined || user === 'root' || user === '0') return;
  const advice = 'leave it out, and start winnow as that user with CAP_NET_ADMIN and CAP_NET_RAW';
  throw new ConfigError(
    ['user'],
    `"${needy.name}" could ${needy.front ? 'not restore routes and DNS' : 'send no UDP reply'} after the change of user: ${advice}`,
  );
}

export async function buildServices(
  config: Config,
  lists: ReadonlyMap<string, List>,
  parts: Parts,
  lasting: Lasting,
): Promise<Service[]> {
  const ports = sharedPorts(config.inbounds ?? {});
  const tenants = new Map(ports.flat().map((tenant) => [tenant.name, tenant]));
  const built = new Map<string, TenantService>();
  for (const [name, options] of Object.entries(config.inbounds ?? {})) {
    if (lasting.crew?.serves(name) === false) continue;
    const mappings = (await mappingsPart(name, options, parts)).byId;
    const isDns = options.type === 'dns' || options.type === 'tun';
    const carriers = tenants.get(name)?.inner ?? options.carriers;
    const from = {
      lasting,
      mappings,
      carriers,
      fakeRanges: options.type === 'tun' ? fakeRangesOf(config) : undefined,
      lists: isDns ? lists : new Map(),
      hosts: isDns ? config.dns?.hosts : undefined,
    };
    const recipe = {
      name: partsOfInbound(name)[1],
      options: [options, carriers, from.hosts, from.fakeRanges, [...from.lists.keys()]],
      dependencies: [mappings, ...from.lists.values()],
      logFields: { inbound: name },
    };
    built.set(
      name,
      await at(['inbounds', name], () => parts.get(recipe, (context) => createService(name, options, from, context))),
    );
  }
  const services: Service[] = [];
  for (const [name, service] of built) {
    const port = ports.find(([first]) => first.name === name);
    if (port)
      services.push(await (await import('./shared-service.ts')).sharedService(port, built, config, parts, lasting));
    else if (!tenants.has(name)) services.push(service);
  }
  refusePortClashes(services);
  refuseLosingPrivilege(services, config);
  return services;
}

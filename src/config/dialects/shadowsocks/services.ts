// Servers and clients as libev, shadowsocks-rust and OpenWrt all describe them, added to one native config.
import type { ConfigPath } from '../../../base/errors.ts';
import { carriersOfObfsPlugin, isObfsPlugin } from '../../../carriers/obfs/plugin-options.ts';
import type { PluginClientOptions, PluginOptions } from '../../../carriers/plugin/schema.ts';
import { type Address, formatAddress } from '../../../net/address.ts';
import type { ProxyInboundOptions } from '../../../protocols/proxy/schema.ts';
import { findStreamMethod, isUnencrypted } from '../../../protocols/shadowsocks/methods.ts';
import type { KeyOptions } from '../../../protocols/shadowsocks/secret.ts';
import type { OutboundSocketOptions } from '../../../routing/outbounds/schema.ts';
import type { InboundOptions, TypedOutboundOptions } from '../../schema.ts';
import type { Text } from '../../source.ts';
import type { DialectContext } from '../dialect.ts';
import { readNamedFile } from '../files.ts';
import type { Translation } from '../translation.ts';
import { type Acl, parseAcl } from './acl.ts';
import {
  type AclRule,
  blocksPrivateTargets,
  clientLimits,
  clientRules,
  conditionsOf,
  serverRules,
} from './acl-rules.ts';
import { isWildcard, type Mode, networkOf, unlessEmpty } from './fields.ts';

type ServerOptions = Extract<InboundOptions, { type: 'shadowsocks' }>;
type RemoteOptions = Extract<TypedOutboundOptions, { type: 'shadowsocks' }>;

export interface Key {
  readonly options: KeyOptions;
  /** The setting that is most likely at fault when the key is refused. */
  readonly from: ConfigPath;
}

/** Names of outbounds. */
interface ClientWays {
  readonly tcp: string;
  /** Default: as for TCP. */
  readonly udp?: string;
  /** For what an ACL bypasses. */
  readonly direct?: string;
}

/** Where the traffic of some inbounds goes. */
interface Route {
  readonly inbounds: string[];
  readonly rules: readonly AclRule[];
  readonly way: string;
  readonly from: ConfigPath;
}

export function pluginOf(settings: {
  plugin?: string;
  plugin_opts?: string;
  plugin_args?: string[];
}): PluginOptions[] | undefined {
  const { plugin: program, plugin_opts: options, plugin_args: args } = settings;
  return program === undefined ? undefined : [{ type: 'plugin', program, options, args }];
}

/** obfs-server's `failover` is the inbound's `fallback`. */
function withFailover(carriers: ServerOptions['carriers']): Pick<ServerOptions, 'carriers' | 'fallback'> {
  const [first] = carriers ?? [];
  if (first?.type !== 'plugin' || !isObfsPlugin(first.program) || first.args?.length) return { carriers };
  let fallback: string | undefined;
  const own = carriersOfObfsPlugin(first.options, (address) => {
    fallback = address;
  });
  return fallback ? { carriers: own, fallback } : { carriers };
}

/** Neither program asks for an association before it relays a datagram. */
export function socksOptions(mode: Mode, needsAssociation = false): Partial<ProxyInboundOptions> {
  if (mode === undefined || mode === 'tcp_only') return { commands: ['connect'] };
  const commands: ProxyInboundOptions['commands'] = mode === 'udp_only' ? ['associate'] : ['connect', 'associate'];
  return { commands, udpWithoutAssociation: needsAssociation ? undefined : true };
}

export class Services {
  readonly into: Translation;
  readonly context: DialectContext;
  private readonly isRust: boolean;
  private readonly acls = new Map<string, Acl>();
  private readonly routes = new Map<string, Route>();
  private readonly ways = new Map<string, string>();
  private hasWarnedOfPrivate = false;

  constructor(into: Translation, context: DialectContext, isRust: boolean) {
    this.into = into;
    this.context = context;
    this.isRust = isRust;
  }

  readFile(name: string, from: ConfigPath): Promise<Text> {
    return readNamedFile(name, from, this.into);
  }

  async readAcl(name: string | undefined, from: ConfigPath): Promise<Acl | undefined> {
    if (name === undefined) return undefined;
    const acl = this.acls.get(name) ?? parseAcl(await this.readFile(name, from), this.isRust, this.into);
    this.acls.set(name, acl);
    return acl;
  }

  /** Warns of each setting that is set, and is among those of `reasons`. */
  warnOfUnused(settings: Record<string, unknown>, at: ConfigPath, reasons: Record<string, string>): void {
    for (const [key, why] of Object.entries(reasons)) {
      if (settings[key]) this.into.warn([...at, key], `this has no effect: ${why}`);
    }
  }

  /** `at` holds the method, and the password unless `passwordAt` says otherwise. */
  key({ method, password, key }: KeyOptions, at: ConfigPath, passwordAt: ConfigPath = [...at, 'password']): Key {
    if (password === undefined && key === undefined && !isUnencrypted(method)) {
      this.into.refuse(at, '"password" is missing');
    }
    const allowStreamCipher = (this.context.allows.streamCiphers && findStreamMethod(method) && true) || undefined;
    if (key !== undefined) return { options: { method, key, allowStreamCipher }, from: [...at, 'key'] };
    const from = method.startsWith('2022-') ? passwordAt : [...at, 'method'];
    return { options: { method, password, allowStreamCipher }, from };
  }

  /** The first of `wanted`, `wanted-2`, … that is free. */
  private freeName(wanted: string, taken: object = {}): string {
    let name = wanted;
    for (let count = 2; name in taken || name === 'direct' || name === 'block'; count++) name = `${wanted}-${count}`;
    return name;
  }

  addInbound(wanted: string, options: InboundOptions, from: ConfigPath): string {
    const name = this.freeName(wanted, this.into.config.inbounds);
    this.into.addInbound(name, options, from);
    return name;
  }

  /** UDP always comes by tproxy. Beside a `redirect`, that is a second inbound, with `-udp` after its name. */
  addRedir(
    wanted: string,
    base: Pick<ServerOptions, 'listen' | 'socket'>,
    mode: Mode,
    tcp: 'redirect' | 'tproxy',
    from: ConfigPath,
  ): string[] {
    const network = networkOf(mode);
    if (tcp === 'tproxy' || network === 'udp')
      return [this.addInbound(wanted, { type: 'tproxy', ...base, network }, from)];
    const names = [this.addInbound(wanted, { type: 'redirect', ...base }, from)];
    if (network !== 'tcp')
      names.push(this.addInbound(`${wanted}-udp`, { type: 'tproxy', ...base, network: 'udp' }, from));
    return names;
  }

  /** Equal outbounds are one. */
  addOutbound(wanted: string, options: TypedOutboundOptions | { link: string }, from: ConfigPath): string {
    const content = JSON.stringify(options);
    const known = this.ways.get(content);
    if (known !== undefined) return known;
    const name = this.freeName(wanted, this.into.config.outbounds);
    this.into.addOutbound(name, options, from);
    this.ways.set(content, name);
    return name;
  }

  addDirect(socket: OutboundSocketOptions, from: ConfigPath): string {
    return unlessEmpty(socket) ? this.addOutbound('out', { type: 'direct', socket }, from) : 'direct';
  }

  /** A client's plugin carries only TCP. Where UDP is on, both programs send it past the plugin. */
  clientCarriers(
    plugins: PluginOptions[] | undefined,
    hasUdp: boolean,
    at: ConfigPath,
  ): PluginClientOptions[] | undefined {
    if (!plugins || !hasUdp) return plugins;
    const leak = 'as with the original, UDP goes straight to the server, without this disguise';
    this.into.warn([...at, 'plugin'], `${leak}: to prevent that, use the mode tcp_only`);
    return plugins.map((plugin) => ({ ...plugin, directUdp: true }));
  }

  addRemote(wanted: string, server: Address, key: Key, rest: Partial<RemoteOptions>, at: ConfigPath): string {
    if (isWildcard(server.host)) {
      this.into.warn([...at, 'server'], "this is where a server listens: a client needs that server's address");
    }
    const options = { type: 'shadowsocks', server: formatAddress(server), ...key.options, ...rest } as const;
    const name = this.addOutbound(wanted, options, key.from);
    this.into.trace(['outbounds', name, 'carriers'], [...at, 'plugin']);
    this.into.trace(['outbounds', name, 'socket'], at);
    return name;
  }

  addGroup(type: 'random' | 'fastest', members: string[], from: ConfigPath): string {
    const of = [...new Set(members)];
    return of.length === 1 ? (of[0] as string) : this.addOutbound('servers', { type, of }, from);
  }

  /** What each port of a server has. `check --json` shows it, so that the operator can take it out. */
  guardsOf(acl: Acl | undefined, from: ConfigPath): Pick<ServerOptions, 'allowPrivate' | 'limits'> {
    // The target policy judges the address that is dialled, where a rule judges an earlier answer.
    const allowPrivate = !(acl && blocksPrivateTargets(acl));
    if (allowPrivate && !this.hasWarnedOfPrivate) {
      const advice = 'to refuse them, convert it with check --json and take out allowPrivate';
      this.into.warn(from, `as with the original, clients can reach loopback and private networks: ${advice}`);
      this.hasWarnedOfPrivate = true;
    }
    return { allowPrivate, limits: acl && clientLimits(acl) };
  }

  addServer(listen: Address, keys: Map<string, Key>, rest: Partial<ServerOptions>, at: ConfigPath): string {
    const listed = [...keys].map(([id, { options }]) => ({ id, ...options }));
    const carriers = rest.network === 'udp' ? undefined : rest.carriers;
    if (rest.carriers && !carriers) this.into.warn([...at, 'plugin'], 'this has no effect: a plugin carries no UDP');
    const way = withFailover(carriers);
    const options = { type: 'shadowsocks', listen: formatAddress(listen), ...rest, ...way, keys: listed } as const;
    const name = this.addInbound(`port-${listen.port}`, options, at);
    this.into.trace(['inbounds', name, 'listen'], [...at, 'server_port']);
    this.into.trace(['inbounds', name, 'carriers'], [...at, 'plugin']);
    for (const [index, { from }] of [...keys.values()].entries())
      this.into.trace(['inbounds', name, 'keys', index], from);
    return name;
  }

  routeServer(inbounds: string[], way: string, acl: Acl | undefined, from: ConfigPath): void {
    this.route('server', { inbounds, way, rules: acl ? serverRules(acl, way) : [], from }, acl);
  }

  routeClient(inbound: string, ways: ClientWays, acl: Acl | undefined, from: ConfigPath): void {
    const { tcp: way, udp: udpWay = way, direct = 'direct' } = ways;
    const rulesTo = (proxy: string): AclRule[] => (acl ? clientRules(acl, proxy, direct) : []);
    const forUdp = [...rulesTo(udpWay), { use: udpWay }].map((rule) => ({ ...rule, network: 'udp' as const }));
    const rules = [...(udpWay === way ? [] : forUdp), ...rulesTo(way)];
    if (rules.some((rule) => rule.resolve)) {
      const leak = "names that it does not list are looked up with this machine's resolver, outside the tunnel";
      this.into.warn(from, `this ACL lists networks, so as with the original, ${leak}`);
    }
    this.route(`client ${udpWay}`, { inbounds: [inbound], way, rules, from }, acl);
  }

  /** Inbounds that are routed alike share their rules. */
  private route(kind: string, route: Route, acl: Acl | undefined): void {
    const id = JSON.stringify([kind, route.way, acl && [...this.acls.values()].indexOf(acl)]);
    if (!this.routes.get(id)?.inbounds.push(...route.inbounds)) this.routes.set(id, route);
  }

  /** With one route the rules name no inbound, so they hold for the ports that a manager adds too. */
  finish(): Translation {
    const { into } = this;
    const isShared = this.routes.size === 1;
    for (const { inbounds, rules, way, from } of this.routes.values()) {
      for (const { entries = [], ...rule } of isShared ? rules : [...rules, { use: way }]) {
        into.addRule({ inbound: isShared ? undefined : inbounds, ...conditionsOf(entries), ...rule }, from);
        const [index, counts] = [(into.config.rules?.length ?? 0) - 1, new Map<string, number>()];
        for (const { kind, place } of entries) {
          const count = counts.get(kind) ?? 0;
          into.trace(['rules', index, kind, count], place);
          counts.set(kind, count + 1);
        }
      }
      if (into.config.outbounds || !isShared) into.config.default = isShared ? way : 'block';
    }
    return into;
  }
}

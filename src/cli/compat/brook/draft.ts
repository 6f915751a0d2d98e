// The native config of one Brook command line. A command adds its inbounds and its server; the global flags do the rest.
import { resolve } from 'node:path';
import { type ConfigPath, UsageError } from '../../../base/errors.ts';
import type { Translation } from '../../../config/dialects/translation.ts';
import type { Config, InboundOptions, TypedOutboundOptions } from '../../../config/schema.ts';
import { parseAddress } from '../../../net/address.ts';
import type { LimitOptions } from '../../../net/fields.ts';
import { from } from '../../input.ts';
import type { Given } from './flags.ts';

type Proxy = Extract<TypedOutboundOptions, { type: 'brook' | 'socks5' }>;

const SOCKET_FLAGS = { sourceIpv4: 'dialWithIP4', sourceIpv6: 'dialWithIP6', interface: 'dialWithNIC' };
const FAMILIES: Record<string, 'ipv4' | 'ipv6' | undefined> = { A: 'ipv4', AAAA: 'ipv6' };

export class Draft {
  readonly given: Given;
  /** The outbound that leaves this machine. */
  readonly ground: string;
  private readonly translation: Translation;
  private readonly config: Config;
  private server: { readonly flag: string; readonly options: Proxy } | undefined;

  constructor(given: Given, translation: Translation) {
    this.given = given;
    this.translation = translation;
    this.config = translation.config;
    this.ground = given.text('dialWithSocks5') ? 'upstream' : 'direct';
  }

  hkdfInfos(): { clientHKDFInfo?: string; serverHKDFInfo?: string } {
    return { clientHKDFInfo: this.given.text('clientHKDFInfo'), serverHKDFInfo: this.given.text('serverHKDFInfo') };
  }

  /** `flag` gave its address. */
  listen(name: string, flag: string, options: InboundOptions): void {
    this.translation.addInbound(name, { ...options, limits: this.limits() }, []);
    this.trace(['inbounds', name, 'listen'], flag);
    this.trace(['inbounds', name, 'udpHost'], 'socks5ServerIP');
  }

  leaveBy(flag: string, options: Proxy): void {
    this.server = { flag, options };
  }

  /** The names of the lists that this flag gives. Brook keeps to one before the command and one after it. */
  lists(flag: string, texts = this.given.all(flag)): string[] {
    const refresh = this.given.seconds('blockListUpdateInterval');
    return texts.map((text, index) => {
      const name = index === 0 ? flag : `${flag}-${index + 1}`;
      const source = /^https?:\/\//i.test(text) ? { url: text, refresh } : { file: resolve(text) };
      this.config.lists = { ...this.config.lists, [name]: source };
      this.trace(['lists', name], flag);
      return name;
    });
  }

  /** In the URL of a DoH server, `address` says where it is, so that finding it needs no name server. */
  nameServer(flag: string, otherwise = ''): string {
    const text = this.given.text(flag) ?? otherwise;
    const url = /^https:/i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
    const address = url?.searchParams.get('address');
    if (!url || !address) return text;
    const { host, port } = from(`--${flag}`, () => parseAddress(address));
    url.searchParams.delete('address');
    url.port = String(port);
    if (/[a-z]$/i.test(url.hostname)) {
      this.config.dns = { ...this.config.dns, hosts: { ...this.config.dns?.hosts, [url.hostname]: host } };
    }
    return url.href;
  }

  finish(): void {
    this.addOutbounds();
    this.addBlocks();
    this.addResolver();
    this.addReports();
    this.config.udp = { timeout: this.given.seconds('udpTimeout') ?? '60s' };
    this.trace(['udp'], 'udpTimeout');
  }

  private trace(native: ConfigPath, flag: string): void {
    const origin = { name: 'the command line', folder: '' };
    this.translation.trace(native, { origin, line: 0, column: 0, path: [`--${flag}`] });
  }

  private limits(): LimitOptions | undefined {
    const { given } = this;
    const [count, period] = [given.count('ipLimitMax'), given.seconds('ipLimitInterval')];
    const lockout = given.seconds('ipLimitWait');
    if (count && period) return { addresses: { count, period, lockout } };
    if (count || period || lockout) throw new UsageError('an address limit needs --ipLimitMax and --ipLimitInterval');
    return undefined;
  }

  private addOutbounds(): void {
    const { given, ground, server } = this;
    const sockets = Object.entries(SOCKET_FLAGS).filter(([, flag]) => given.text(flag));
    const socket =
      sockets.length > 0 ? Object.fromEntries(sockets.map(([key, flag]) => [key, given.text(flag)])) : undefined;
    const outbounds: Record<string, Proxy | Extract<TypedOutboundOptions, { type: 'direct' }>> = {
      direct: { type: 'direct', socket },
    };
    if (ground === 'upstream') {
      const both = given.seconds('dialWithSocks5TCPTimeout');
      const login = { username: given.text('dialWithSocks5Username'), password: given.text('dialWithSocks5Password') };
      const idle = both ? { both } : undefined;
      outbounds.upstream = { type: 'socks5', server: given.required('dialWithSocks5'), ...login, socket, idle };
      this.trace(['outbounds', 'upstream'], 'dialWithSocks5');
    }
    if (server) {
      outbounds.server = { ...server.options, ...(ground === 'upstream' ? { via: ground } : { socket }) };
      this.trace(['outbounds', 'server'], server.flag);
    }
    for (const name of Object.keys(outbounds)) {
      for (const [key, flag] of sockets) this.trace(['outbounds', name, 'socket', key], flag);
    }
    const last = server ? 'server' : ground;
    const [both, speed] = [given.seconds('tcpTimeout'), given.count('speedLimit')];
    Object.assign(outbounds[last] as object, both && { idle: { both } }, speed && { speed: `${speed}B/s` });
    Object.assign(this.config, { outbounds, default: last });
  }

  private addBlocks(): void {
    const { given, config } = this;
    const domains = this.lists('blockDomainList');
    const networks = [...this.lists('blockCIDR4List'), ...this.lists('blockCIDR6List')];
    const country = given.all('blockGeoIP').flatMap((codes) => codes.split(','));
    config.rules = [
      ...(domains.length > 0 ? [{ list: domains }] : []),
      ...(networks.length > 0 ? [{ list: networks, resolve: true }] : []),
      ...(country.length > 0 ? [{ country, resolve: true }] : []),
    ].map((rule) => ({ ...rule, use: 'block' }));
    if (country.length === 0) return;
    const countries = given.text('countries');
    if (!countries) throw new UsageError('--blockGeoIP needs --countries, an mmdb file: winnow has none built in');
    config.countries = resolve(countries);
    this.trace(['countries'], 'countries');
    this.trace(['rules', config.rules.length - 1], 'blockGeoIP');
  }

  private addResolver(): void {
    const { given, config } = this;
    const [url, family] = [this.nameServer('dialWithDNS'), given.text('dialWithDNSPrefer')];
    if (family && !Object.hasOwn(FAMILIES, family)) throw new UsageError('--dialWithDNSPrefer is A or AAAA');
    if (url) config.dns = { ...config.dns, servers: [url] };
    if (family) config.dns = { ...config.dns, prefer: FAMILIES[family] };
    this.trace(['dns', 'servers'], 'dialWithDNS');
  }

  private addReports(): void {
    const { given, config } = this;
    const tags = given.all('tag').map((tag) => {
      const [, key, value] = /^([^:]+):(.*)$/s.exec(tag) ?? [];
      if (key === undefined) throw new UsageError('--tag is key:value');
      return [key, value];
    });
    const log = given.text('log');
    config.log = {
      tags: Object.fromEntries(tags),
      ...(log && { access: true, format: 'json', file: log === 'console' ? undefined : resolve(log) }),
    };
    const listen = given.text('prometheus');
    if (listen) config.metrics = { listen, path: given.text('prometheusPath') };
    this.trace(['log'], 'log');
    this.trace(['metrics'], 'prometheus');
    this.trace(['metrics', 'path'], 'prometheusPath');
  }
}

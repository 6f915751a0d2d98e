// The `transport` of an Outline client: a tree of parts, each with its $type.
import { z } from 'zod';
import type { ConfigPath } from '../../../base/errors.ts';
import { formatAddress, parseAddress } from '../../../net/address.ts';
import { isName } from '../../read/problems.ts';
import { locate, type Node } from '../../read/tree.ts';
import { hasAnyKey } from '../dialect.ts';
import type { Translation } from '../translation.ts';
import type { Server, Servers } from './servers.ts';
import { readWebSocketUrl } from './web.ts';

type Network = 'tcp' | 'udp';

/** The name of the outbound for each. */
export type Ways = Record<Network, string>;

type Role = 'transport' | 'dialer' | 'endpoint';

const TYPES: Record<Role, readonly string[]> = {
  transport: ['tcpudp', 'shadowsocks'],
  dialer: ['shadowsocks', 'direct', 'block'],
  endpoint: ['dial', 'websocket'],
};

const $type = z.string().optional();
const part = z.unknown().optional();
const tcpudp = z.object({ $type, tcp: part, udp: part });
const dial = z.object({ $type, address: z.string(), dialer: part });
const websocket = z.object({ $type, url: z.string(), endpoint: part });
const firstSupported = z.object({ $type, options: z.array(z.unknown()).min(1) });
const shadowsocks = z.object({
  $type,
  endpoint: part,
  // Outline's reference writes this for an inner hop.
  address: part,
  cipher: z.string(),
  secret: z.string(),
  prefix: z.string().nullish(),
});

interface Chosen {
  readonly path: ConfigPath;
  /** Whether it stands in for an option that Outline itself may support. */
  readonly isFallback: boolean;
}

export class Transport {
  private readonly translation: Translation;
  private readonly servers: Servers;

  constructor(translation: Translation, servers: Servers) {
    this.translation = translation;
    this.servers = servers;
  }

  read(from: ConfigPath): Ways {
    const { path, isFallback } = this.choose(from, 'transport');
    if (this.typeAt(path) !== 'tcpudp') {
      const name = this.servers.add(this.server(path, 'tcp'), path);
      return { tcp: name, udp: name };
    }
    this.translation.decode(tcpudp, 'error', path);
    const wayOf = (network: Network): string => {
      const chosen = this.choose([...path, network], 'dialer');
      const name = this.dialer(chosen.path, network);
      const why = `${network.toUpperCase()} goes through no server`;
      if (name === 'direct')
        this.servers.unprotected(chosen.path, why, isFallback || chosen.isFallback ? false : undefined);
      return name;
    };
    return { tcp: wayOf('tcp'), udp: wayOf('udp') };
  }

  private nodeAt(path: ConfigPath): Node | undefined {
    let node: Node | undefined = this.translation.root;
    for (const step of path) {
      if (node?.kind === 'list') node = node.items[Number(step)];
      else node = node?.kind === 'map' ? node.entries.get(String(step))?.value : undefined;
    }
    return node?.kind === 'null' ? undefined : node;
  }

  private typeAt(path: ConfigPath): string | undefined {
    const node = this.nodeAt([...path, '$type']);
    return node?.kind === 'scalar' ? node.text : undefined;
  }

  /** Where the first part lies that winnow lacks, at or below `path`. */
  private unsupportedIn(path: ConfigPath, role: Role): ConfigPath | undefined {
    if (this.nodeAt(path)?.kind !== 'map') return undefined;
    const type = this.typeAt(path);
    if (type === 'first-supported') {
      const lacking = this.optionsOf(path).map((option) => this.unsupportedIn(option, role));
      return lacking.includes(undefined) ? undefined : lacking[0];
    }
    if (type !== undefined && !TYPES[role].includes(type)) return path;
    const below = (key: string, inner: Role): ConfigPath | undefined => this.unsupportedIn([...path, key], inner);
    if (type === 'tcpudp') return below('tcp', 'dialer') ?? below('udp', 'dialer');
    if (type === 'websocket') return below('endpoint', 'endpoint');
    return role === 'endpoint'
      ? below('dialer', 'dialer')
      : (below('endpoint', 'endpoint') ?? below('address', 'endpoint'));
  }

  private optionsOf(path: ConfigPath): ConfigPath[] {
    return this.translation
      .decode(firstSupported, 'error', path)
      .options.map((_, index) => [...path, 'options', index]);
  }

  private notSupported(path: ConfigPath): string {
    const type = this.typeAt(path) ?? '';
    return `${isName(type) ? `the $type ${type}` : 'this $type'} is not supported here`;
  }

  /** Looks through first-supported, which chooses by what a client can read and not by what it can reach. */
  private choose(path: ConfigPath, role: Role): Chosen {
    const lacking = this.unsupportedIn(path, role);
    if (lacking) this.translation.refuse(lacking, this.notSupported(lacking));
    if (this.typeAt(path) !== 'first-supported') return { path, isFallback: false };
    const options = this.optionsOf(path);
    const index = options.findIndex((option) => {
      const passed = this.unsupportedIn(option, role);
      if (passed) this.translation.warn(passed, `${this.notSupported(passed)}, so a later option is used`);
      return !passed;
    });
    const chosen = this.choose(options[index] as ConfigPath, role);
    return { path: chosen.path, isFallback: chosen.isFallback || index > 0 };
  }

  private dialer(path: ConfigPath, network: Network): string {
    const type = this.nodeAt(path) ? this.typeAt(path) : 'direct';
    if (type === 'direct' || type === 'block') return type;
    const { prefix, ...server } = this.server(path, network);
    // In a link, a prefix is for TCP alone.
    const udpPrefix = locate(this.translation.root, path).value.kind === 'map' ? prefix : undefined;
    return this.servers.add(network === 'tcp' ? { ...server, prefix } : { ...server, udpPrefix }, path);
  }

  private server(path: ConfigPath, network: Network): Server {
    const node = this.nodeAt(path);
    if (node?.kind === 'scalar') return this.servers.fromLink(node.text, path);
    if (hasAnyKey(node, 'server') && !hasAnyKey(node, 'endpoint')) return this.servers.fromEntry(path);
    const { endpoint, address, cipher, secret, prefix } = this.translation.decode(shadowsocks, 'error', path);
    if (!endpoint && !address) this.translation.refuse(path, '"endpoint" is missing');
    if (endpoint && address) this.translation.refuse(path, 'keep one of "endpoint" and "address"');
    const where = this.endpoint([...path, endpoint ? 'endpoint' : 'address'], network);
    return { type: 'shadowsocks', ...where, method: cipher, password: secret, prefix: prefix || undefined };
  }

  private endpoint(from: ConfigPath, network: Network): Pick<Server, 'server' | 'via' | 'carriers'> {
    const { translation } = this;
    const { path } = this.choose(from, 'endpoint');
    if (this.typeAt(path) === 'websocket') {
      const { url, endpoint } = translation.decode(websocket, 'error', path);
      const own = translation.at([...path, 'url'], () => readWebSocketUrl(url, network));
      if (!endpoint) return own;
      // Datagrams too go in a stream from here down.
      const below = this.endpoint([...path, 'endpoint'], 'tcp');
      return { ...below, carriers: [...(below.carriers ?? []), ...own.carriers] };
    }
    const node = this.nodeAt(path);
    const text = node?.kind === 'scalar' ? node.text : translation.decode(dial, 'error', path).address;
    const address = translation.at(path, () => parseAddress(text));
    if (address.port === 0) translation.refuse(path, 'port 0 cannot be dialled');
    const chosen = this.choose([...path, 'dialer'], 'dialer');
    const via = this.dialer(chosen.path, network);
    return { server: formatAddress(address), via: via === 'direct' ? undefined : via };
  }
}

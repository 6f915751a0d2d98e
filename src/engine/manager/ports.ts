// The ports of a manager: those of the config, and over them what requests have changed.
import { UsageError } from '../../base/errors.ts';
import type { ServerCarrierOptions } from '../../carriers/schemas.ts';
import type { ManagerOptions } from '../../config/manager-schema.ts';
import type { Config, InboundOptions } from '../../config/schema.ts';
import { formatAddress, parseAddress, parseHost } from '../../net/address.ts';
import { DEFAULT_METHOD, isUnencrypted } from '../../protocols/shadowsocks/methods.ts';
import { checkKey } from '../../protocols/shadowsocks/secret.ts';
import type { Listed, PortRequest } from './messages.ts';

const NETWORKS = new Map<string, ManagerOptions['network']>([
  ['tcp_and_udp', 'both'],
  ['udp_only', 'udp'],
]);

export interface Port extends Listed {
  /** One for each host. */
  readonly inbounds: readonly (readonly [string, InboundOptions])[];
  /** Absent for one of the config's own. */
  readonly request?: PortRequest;
}

export type ManagedConfig = Config & { readonly manager: ManagerOptions };

/** Whoever can send a datagram must not be able to run any program. */
function carriersFor(request: PortRequest, { manager, allowPlugins }: ManagedConfig): ServerCarrierOptions[] {
  const { carriers = [] } = manager;
  const own = carriers.find((carrier) => carrier.type === 'plugin');
  const { plugin: program = own?.program, plugin_opts: options = own?.options } = request;
  const others = carriers.filter((carrier) => carrier !== own);
  if (!program) return others;
  if (program === own?.program) return [{ ...own, options }, ...others];
  if (allowPlugins?.includes(program)) return [{ type: 'plugin', program, options }, ...others];
  throw new UsageError('the request names a plugin that is not in allowPlugins or WINNOW_ALLOW_PLUGINS');
}

/** Throws a UsageError. */
export function portFor(port: number, request: PortRequest, config: ManagedConfig): Port {
  const { listen: _, hosts, method: usual = DEFAULT_METHOD, allowStreamCipher, ...shared } = config.manager;
  const { password = '', method = usual, mode, fast_open: fastOpen = shared.socket?.fastOpen } = request;
  if (isUnencrypted(method)) throw new UsageError(`"${method}" encrypts nothing, and would ignore the password`);
  const id = `manager:${port}`;
  const key = { id, method, password, allowStreamCipher };
  checkKey(key);
  const carriers = carriersFor(request, config);
  const network = mode === undefined ? shared.network : (NETWORKS.get(mode) ?? 'tcp');

  const inbounds = (hosts?.map(parseHost) ?? ['']).map((host, index, all): [string, InboundOptions] => {
    // Otherwise :: would take the port from 0.0.0.0.
    const ipv6Only = all.length > 1 && host.includes(':') ? true : shared.socket?.ipv6Only;
    const listen = formatAddress({ host, port });
    const socket = { ...shared.socket, fastOpen, ipv6Only };
    return [
      index === 0 ? id : `${id}:${index + 1}`,
      { type: 'shadowsocks', ...shared, listen, network, carriers, socket, keys: [key] },
    ];
  });
  return { port, password, method, inbounds, request };
}

/** The protocol knows one password for a port, so a port that has several is not the manager's. */
function portsOf({ inbounds = {} }: Config): Map<number, Port> {
  const ports = new Map<number, Port>();
  for (const [name, inbound] of Object.entries(inbounds)) {
    if (inbound.type !== 'shadowsocks') continue;
    const [key, another] = inbound.keys;
    const { port } = parseAddress(inbound.listen, '::');
    if (key?.password === undefined || another || port === 0) continue;
    const { password, method } = key;
    ports.set(port, { port, password, method, inbounds: [...(ports.get(port)?.inbounds ?? []), [name, inbound]] });
  }
  return ports;
}

export class Ports {
  readonly base: ManagedConfig;
  private readonly own: ReadonlyMap<number, Port>;
  /** Nothing stands for one of the config's ports that was removed. */
  private readonly changes = new Map<number, Port | undefined>();

  constructor(base: ManagedConfig) {
    this.base = base;
    this.own = portsOf(base);
  }

  get(port: number): Port | undefined {
    return (this.changes.has(port) ? this.changes : this.own).get(port);
  }

  all(): Port[] {
    const ports = [...this.own.values()].filter(({ port }) => !this.changes.has(port));
    for (const added of this.changes.values()) if (added) ports.push(added);
    return ports;
  }

  set(port: number, added: Port | undefined): void {
    this.changes.delete(port);
    if (added || this.own.has(port)) this.changes.set(port, added);
  }

  /** The same requests, over a config that was loaded anew. */
  over(base: ManagedConfig): Ports {
    const next = new Ports(base);
    for (const [port, added] of this.changes) next.set(port, added?.request && portFor(port, added.request, base));
    return next;
  }

  config(): Config {
    const inbounds = { ...this.base.inbounds };
    for (const [port, added] of this.changes) {
      for (const [name] of this.own.get(port)?.inbounds ?? []) delete inbounds[name];
      for (const [name, inbound] of added?.inbounds ?? []) inbounds[name] = inbound;
    }
    return { ...this.base, inbounds };
  }
}

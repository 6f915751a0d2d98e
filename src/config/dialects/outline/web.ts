// Outline's WebSocket, as carriers: the listeners of a server, and the endpoints of a client.
import { type ConfigPath, UsageError } from '../../../base/errors.ts';
import type { ClientCarrierOptions, ServerCarrierOptions } from '../../../carriers/schemas.ts';
import { PATH, PATH_ADVICE } from '../../../carriers/websocket/syntax.ts';
import { formatAddress, parseHost } from '../../../net/address.ts';
import type { Translation } from '../translation.ts';

/** Outline believes anyone's forwarding headers. Its front proxy is nearly always on the same machine. */
const TRUSTED_PROXIES = ['127.0.0.1', '::1'];

export interface WebListener {
  readonly type: string;
  readonly web_server?: string;
  readonly path?: string;
}

export interface WebPort {
  readonly listen: string;
  readonly network?: 'tcp' | 'udp';
  readonly carriers: ServerCarrierOptions[];
  readonly from: ConfigPath;
}

interface WebServer {
  readonly listen: readonly string[];
  readonly paths: Set<string>;
  readonly from: ConfigPath;
}

export class WebServers {
  private readonly translation: Translation;
  private readonly byId = new Map<string, WebServer>();

  constructor(translation: Translation) {
    this.translation = translation;
  }

  add(id: string, listen: readonly string[], from: ConfigPath): void {
    if (this.byId.has(id)) this.translation.refuse(from, 'an earlier web server has this id');
    this.byId.set(id, { listen, paths: new Set(), from });
  }

  /** A stream and a packet listener on one web server make one inbound at each of its addresses. */
  portsOf(listeners: readonly WebListener[], at: ConfigPath): WebPort[] {
    const pairs: { server: WebServer; stream?: string; packet?: string; from: ConfigPath }[] = [];
    for (const [index, { type, web_server: id, path }] of listeners.entries()) {
      if (!type.startsWith('websocket-')) continue;
      const from = [...at, index];
      const server = this.byId.get(id ?? '');
      if (!server) return this.translation.refuse(from, '"web_server" has to be the id of one of web.servers');
      if (path === undefined || !PATH.test(path)) return this.translation.refuse(from, PATH_ADVICE);
      if (server.paths.has(path)) this.translation.refuse(from, 'an earlier listener has this path');
      server.paths.add(path);
      const form = type === 'websocket-stream' ? 'stream' : 'packet';
      const pair = pairs.find((other) => other.server === server && other[form] === undefined);
      if (pair) pair[form] = path;
      else pairs.push({ server, [form]: path, from });
    }
    return pairs.flatMap(({ server, stream, packet, from }) => {
      const network = stream === undefined ? 'udp' : packet === undefined ? 'tcp' : undefined;
      const paths = { path: stream ?? (packet as string), packetPath: packet };
      const carriers: ServerCarrierOptions[] = [{ type: 'websocket', ...paths, trustedProxies: TRUSTED_PROXIES }];
      return server.listen.map((listen) => ({ listen, network, carriers, from }));
    });
  }

  warnOfUnused(): void {
    for (const { paths, from } of this.byId.values()) {
      if (paths.size === 0) this.translation.warn(from, 'no listener uses this web server, so it is not started');
    }
  }
}

/** The URL's path is a secret, so no message repeats it. */
export function readWebSocketUrl(
  text: string,
  network: 'tcp' | 'udp',
): { server: string; carriers: ClientCarrierOptions[] } {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^(ws|http)s?:$/.test(url.protocol) || url.username || url.password || url.port === '0') {
    throw new UsageError('this has to be a ws, wss, http or https URL, without a user name');
  }
  const isSecure = url.protocol.endsWith('ss:') || url.protocol === 'https:';
  const host = parseHost(url.hostname);
  const path = url.pathname + url.search;
  const websocket = {
    type: 'websocket',
    path,
    host: url.host,
    ...(network === 'udp' && { packetPath: path }),
  } as const;
  return {
    server: formatAddress({ host, port: Number(url.port || (isSecure ? 443 : 80)) }),
    carriers: isSecure ? [{ type: 'tls', serverName: host }, websocket] : [websocket],
  };
}

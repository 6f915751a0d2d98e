// The name servers of a config. The path of an HTTPS one may name an account, so no message repeats a URL.
import type { Context } from '../../base/context.ts';
import { at, ConfigError, UsageError } from '../../base/errors.ts';
import { dialTls, type TlsSettings, trusting } from '../../carriers/tls/client.ts';
import { type Address, formatAddress, parseAddress, parseHost } from '../../net/address.ts';
import type { Cancellation } from '../../net/cancellation.ts';
import type { Dialer } from '../../net/dialer.ts';
import { ipFamily } from '../../net/ip.ts';
import { type Connect, keeping, pipelined } from './connections.ts';
import type { DnsInboundOptions } from './schema.ts';
import { type Upstream, udpUpstream } from './upstream.ts';

const DEFAULT_PORTS = { udp: 53, tcp: 53, tls: 853, https: 443 };
type Scheme = keyof typeof DEFAULT_PORTS;

export interface Server {
  readonly address: Address;
  readonly network: 'tcp' | 'udp';
  readonly via: string | undefined;
  /** Every query goes to `target` through `dialer`. It opens nothing before the first, and keeps it until `closing`. */
  reach(dialer: Dialer, target: Address, closing: Cancellation): Upstream;
}

export function parseServerUrl(text: string): { scheme: Scheme; address: Address; path: string } {
  const [, written = 'udp', authority = '', path = ''] = /^(?:(\w+):\/\/)?([^/?#]*)(.*)$/s.exec(text.trim()) ?? [];
  const scheme = written.toLowerCase() as Scheme;
  if (!Object.hasOwn(DEFAULT_PORTS, scheme)) throw new UsageError('a name server speaks udp, tcp, tls or https');
  if (authority.includes('@')) throw new UsageError('a name server takes no user or password');
  if (scheme !== 'https' && path.length > 1) throw new UsageError('only an https:// name server has a path');
  const hasPort = ipFamily(authority) === 0 && /:[^\]]*$/.test(authority);
  const address = hasPort ? parseAddress(authority) : { host: parseHost(authority), port: DEFAULT_PORTS[scheme] };
  if (address.port === 0) throw new UsageError('port 0 cannot be asked');
  if (scheme === 'udp' && ipFamily(address.host) === 0) {
    throw new UsageError('a name server over UDP needs an IP address: with a name, write tcp://, tls:// or https://');
  }
  return { scheme, address, path };
}

async function readServer(written: DnsInboundOptions['servers'][number], context: Context): Promise<Server> {
  const { url, via, ca } = typeof written === 'string' ? { url: written, via: undefined, ca: undefined } : written;
  const { scheme, address, path } = at(typeof written === 'string' ? [] : ['url'], () => parseServerUrl(url));
  if (ca !== undefined && (scheme === 'udp' || scheme === 'tcp')) {
    throw new ConfigError(['ca'], 'only tls:// and https:// check a certificate');
  }
  const tls: TlsSettings = {
    trust: ca === undefined ? undefined : at(['ca'], () => trusting(context.readFile(ca), ca)),
  };
  const https = scheme === 'https' ? await import('./https.ts') : undefined;
  const endpoint = `https://${formatAddress(address)}${path || '/dns-query'}`;
  if (https && !URL.canParse(endpoint)) throw new UsageError('this is not a valid URL');

  function connectorFor(way: Dialer): Connect {
    if (https) return https.connectHttps(way, address, new URL(endpoint), tls);
    return async (life) => {
      const options = { cancellation: life };
      return pipelined(
        await (scheme === 'tls' ? dialTls(way, address, tls, options) : way.connect(address, options)),
        life,
      );
    };
  }

  function reach(dialer: Dialer, target: Address, closing: Cancellation): Upstream {
    if (scheme === 'udp') {
      // The sender of a datagram cannot be checked against a name, which a rule may have put in.
      if (dialer.openPackets && ipFamily(target.host) !== 0) return udpUpstream(dialer, target);
      const fields = { server: formatAddress(address) };
      context.log.warn('the way to a name server carries no UDP, so it is asked over TCP on that same way', fields);
    }
    // The certificate is checked against the server as it is written, wherever a rule sends the connection.
    return keeping(connectorFor({ connect: (_, options) => dialer.connect(target, options) }), closing);
  }

  return { address, via, network: scheme === 'udp' ? 'udp' : 'tcp', reach };
}

export function readServers(written: DnsInboundOptions['servers'], context: Context): Promise<Server[]> {
  return Promise.all(written.map((server, index) => at(['servers', index], () => readServer(server, context))));
}

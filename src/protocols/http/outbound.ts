// CONNECT through an HTTP proxy. HTTPS is this over the tls carrier.
import { ConfigError } from '../../base/errors.ts';
import { formatAddress, parseAddress } from '../../net/address.ts';
import type { Dialer, OutboundContext } from '../../net/dialer.ts';
import { loginRefused, NetError, TargetError } from '../../net/errors.ts';
import { gather, type Parsed } from '../../net/gather.ts';
import type { Stream } from '../../net/stream.ts';
import { dialServer, negotiate } from '../proxy/server.ts';
import { credentialsOf } from '../proxy/users.ts';
import { encodeBasic, encodeHead, type Field, MAX_HEAD_BYTES, readAuthority, readHead } from './codec.ts';
import type { HttpOutboundOptions } from './schema.ts';

const MAX_INTERIM_RESPONSES = 8;
const notHttp = (): Error => new NetError('EPROTO', "the proxy's answer is not HTTP/1");

function readStatus(bytes: Buffer): Parsed<number> | undefined {
  if (!'HTTP/1.'.startsWith(bytes.toString('latin1', 0, 7))) throw notHttp();
  const head = readHead(bytes);
  if (!head) return undefined;
  const status = /^HTTP\/1\.\d +([1-5]\d\d)( |$)/.exec(head.value.line)?.[1];
  if (!status) throw notHttp();
  return { value: Number(status), end: head.end };
}

async function finalStatus(stream: Stream): Promise<number> {
  for (let interim = 0; interim <= MAX_INTERIM_RESPONSES; interim++) {
    const status = await gather(stream, MAX_HEAD_BYTES, readStatus);
    if (status >= 200) return status;
  }
  throw new NetError('EPROTO', 'the proxy sent only interim responses');
}

function errorFor(status: number, hasCredentials: boolean): Error {
  const message = `the proxy answered with status ${status}`;
  if (status === 401 || status === 407) return loginRefused(hasCredentials);
  if (status === 403 || status === 451) return new TargetError('EBLOCKED', message);
  if (status === 504) return new TargetError('ETIMEDOUT', message);
  if (status === 500 || status === 502 || status === 503) return new TargetError('EHOSTUNREACH', message);
  // As from a web server that is no proxy.
  return new NetError('EPROTO', message);
}

export function createOutbound(options: HttpOutboundOptions, { via }: OutboundContext): Dialer {
  const server = parseAddress(options.server);
  const credentials = credentialsOf(options);
  if (credentials?.name.includes(':'))
    throw new ConfigError(['username'], 'must not hold ":", where HTTP ends the name');
  const login: Field[] = credentials ? [['Proxy-Authorization', encodeBasic(credentials)]] : [];
  return {
    async connect(target, dial) {
      const authority = formatAddress(target);
      // In a name such as "a.example/.b.example", the proxy would see another host than our rules did.
      if (!readAuthority(authority)) throw new TargetError('ENOTFOUND', 'the target is not a host name');
      const stream = await dialServer(via, server, dial);
      return negotiate(stream, dial.cancellation, async () => {
        stream.write(encodeHead({ line: `CONNECT ${authority} HTTP/1.1`, fields: [['Host', authority], ...login] }));
        const status = await finalStatus(stream);
        if (status >= 300) throw errorFor(status, credentials !== undefined);
        return stream;
      });
    },
  };
}

import { parseHost } from '../../net/address.ts';
import { gather } from '../../net/gather.ts';
import type { Inbound, InboundContext } from '../../net/inbound.ts';
import { serveHttp } from '../http/inbound.ts';
import { serveSocks4, serveSocks5 } from '../socks/inbound.ts';
import type { ProxyContext } from './client.ts';
import type { ProxyInboundOptions } from './schema.ts';
import { Users } from './users.ts';

/** SOCKS5, SOCKS4 and HTTP on one port. SOCKS opens with its version, which starts no HTTP method. */
export function createInbound(options: ProxyInboundOptions, { router, log, counters }: InboundContext): Inbound {
  const context: ProxyContext = {
    router,
    log,
    counters,
    users: options.users && new Users(options.users),
    udpHost: options.udpHost && parseHost(options.udpHost),
  };
  return {
    async acceptStream(stream, arrival) {
      const first = await gather(stream, 1, (bytes) => ({ value: bytes[0], end: 0 }));
      const serve = first === 5 ? serveSocks5 : first === 4 ? serveSocks4 : serveHttp;
      await serve({ stream, arrival, context });
    },
  };
}

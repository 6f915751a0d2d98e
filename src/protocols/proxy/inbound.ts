import { ConfigError } from '../../base/errors.ts';
import { parseHost } from '../../net/address.ts';
import { gather } from '../../net/gather.ts';
import type { Inbound, InboundContext } from '../../net/inbound.ts';
import { refuseHttp, serveHttp } from '../http/inbound.ts';
import { acceptUnassociated } from '../socks/associate.ts';
import { refuseSocks4, refuseSocks5, serveSocks4, serveSocks5 } from '../socks/inbound.ts';
import { COMMAND } from '../socks/socks5.ts';
import type { ProxyContext } from './client.ts';
import type { ProxyInboundOptions } from './schema.ts';
import { Users } from './users.ts';

type Options = ProxyInboundOptions & { readonly carriers?: readonly unknown[] };

const speaks = ({ protocols }: Options, protocol: NonNullable<Options['protocols']>[number]): boolean =>
  protocols?.includes(protocol) ?? true;

function obstacleToBareDatagrams(options: Options): string | undefined {
  if (options.users) return 'a datagram carries no password, so this cannot go with "users"';
  if (options.userCheck) return 'a datagram carries no password, so this cannot go with "userCheck"';
  if (options.carriers?.length) return 'the datagrams would travel in clear beside the carrier: use "udpInStream"';
  return speaks(options, 'socks5') ? undefined : 'this needs socks5 among the "protocols"';
}

/** SOCKS5, SOCKS4 and HTTP on one port. SOCKS opens with its version, which starts no HTTP method. */
export function createInbound(options: Options, base: InboundContext): Inbound {
  const context: ProxyContext = {
    ...base,
    users: options.users || options.userCheck ? new Users(options.users ?? []) : undefined,
    commands: options.commands?.map((name) => COMMAND[name]) ?? Object.values(COMMAND),
    udpHost: options.udpHost && parseHost(options.udpHost),
    udpInStream: options.udpInStream,
    isCarried: Boolean(options.carriers?.length),
  };
  const socks5 = speaks(options, 'socks5') ? serveSocks5 : refuseSocks5;
  const socks4 = speaks(options, 'socks4') ? serveSocks4 : refuseSocks4;
  const http = speaks(options, 'http') ? serveHttp : refuseHttp;
  const inbound: Inbound = {
    async acceptStream(stream, arrival) {
      const first = await gather(stream, 1, (bytes) => ({ value: bytes[0], end: 0 }));
      const serve = first === 5 ? socks5 : first === 4 ? socks4 : http;
      await serve({ stream, arrival, context });
    },
  };
  if (options.udpWithoutAssociation) {
    const obstacle = obstacleToBareDatagrams(options);
    if (obstacle) throw new ConfigError(['udpWithoutAssociation'], obstacle);
    inbound.acceptPacket = (bytes, from, socket) => acceptUnassociated(bytes, from, socket, context);
  }
  return inbound;
}

// Where the connections and datagrams of a TUN device go: to its name server, or else to the router.
import { at } from '../../base/errors.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import type { Inbound, MappingClient } from '../../net/inbound.ts';
import { ipFamily } from '../../net/ip.ts';
import type { FakeRanges } from '../../routing/dns/fake-ranges.ts';
import type { DnsInboundContext } from '../../routing/dns/inbound.ts';
import { sniffingForward } from '../../routing/sniff/forward.ts';
import { requireDevice } from '../support.ts';
import { LOCAL_RANGES } from '../takeover/local-ranges.ts';
import type { TunInboundOptions } from './schema.ts';
import { networkSetOf, settingsOf, type TunSettings } from './settings.ts';

const DNS_PORT = 53;
/** Over TCP, which every outbound carries. */
const DEFAULT_SERVERS = ['tcp://1.1.1.1', 'tcp://8.8.8.8'];

/** The way back into the device. False if the datagram was dropped. */
export type SendBack = (bytes: Buffer, source: Address, target: Address) => boolean;

export interface TunInbound extends Inbound {
  readonly settings: TunSettings;
  /** `bytes` is borrowed. Throws if it is for the name server and no query. */
  acceptDatagram(bytes: Buffer, source: Address, target: Address, sendBack: SendBack): void;
}

class Client implements MappingClient {
  /** A mapping may outlast its device. */
  sendBack: SendBack;
  private readonly address: Address;
  private readonly isInside: (host: string) => boolean;

  constructor(address: Address, sendBack: SendBack, isInside: (host: string) => boolean) {
    this.address = address;
    this.sendBack = sendBack;
    this.isInside = isInside;
  }

  /** Nobody outside may speak as the name server. */
  reply(bytes: Buffer, from: Address): boolean {
    return !this.isInside(from.host) && this.sendBack(bytes, from, this.address);
  }
}

async function nameServerOf(options: TunInboundOptions, context: DnsInboundContext): Promise<Inbound | undefined> {
  const { dns = {}, fakeDns: fake } = options;
  if (!dns) return undefined;
  const { createDnsInbound } = await import('../../routing/dns/inbound.ts');
  return at(['dns'], () => createDnsInbound({ ...dns, servers: dns.servers ?? DEFAULT_SERVERS, fake }, context));
}

function warnOfOpenFamily({ routes, killSwitch }: TunSettings, { log }: DnsInboundContext): void {
  const hasIpv6 = routes.some((route) => ipFamily(route.trim().split('/')[0] as string) === 6);
  if (killSwitch || hasIpv6 || !routes.includes('0.0.0.0/0')) return;
  log.warn('the routes take all of IPv4 and no IPv6, which goes around the tunnel: add ::/0');
}

export async function createTunInbound(
  options: TunInboundOptions,
  fake: FakeRanges | undefined,
  context: DnsInboundContext,
): Promise<TunInbound> {
  const { router, counters } = context;
  const settings = settingsOf(options, fake);
  const nameServer = await nameServerOf(options, context);
  const forward = at(['sniff'], () => sniffingForward(options.sniff, context));
  warnOfOpenFamily(settings, context);

  const ownNetworks = networkSetOf(settings.sides.map(({ address }) => address));
  const fakes = networkSetOf(settings.fakeRanges);
  const lan = networkSetOf([...LOCAL_RANGES[4], ...LOCAL_RANGES[6]]);
  /** No machine has such an address, and a direct dial to it would come back here without end. */
  const isInside = (host: string): boolean => ownNetworks.has(host) && !fakes.has(host);
  /** The LAN's name server is out of the tunnel's reach, and asking it directly would show the name. */
  const asksUs = ({ host, port }: Address): boolean => port === DNS_PORT && (isInside(host) || lan.has(host));

  return {
    settings,
    speaksFirst: true,
    beforeListening: () => requireDevice('a tun inbound', ['core', 'CAP_NET_ADMIN']),
    close: () => nameServer?.close?.(),

    async acceptStream(stream, arrival) {
      const { source, local: target } = arrival;
      if (nameServer && asksUs(target)) return nameServer.acceptStream?.(stream, arrival);
      if (isInside(target.host)) {
        counters.add('tun.stray');
        return stream.abort();
      }
      arrival.admit();
      return forward(stream, { source, target });
    },

    acceptDatagram(bytes, source, target, sendBack) {
      if (nameServer && asksUs(target)) {
        const port = { send: (reply: Buffer) => sendBack(reply, target, source), attach() {}, close() {} };
        return nameServer.acceptPacket?.(bytes, source, port);
      }
      if (isInside(target.host)) return counters.add('tun.stray');
      const id = formatAddress(source);
      const mapping =
        router.findMapping(id) ?? router.openMapping(id, { source }, new Client(source, sendBack, isInside));
      if (!mapping) return;
      (mapping.client as Client).sendBack = sendBack;
      mapping.send(bytes, target);
    },
  };
}

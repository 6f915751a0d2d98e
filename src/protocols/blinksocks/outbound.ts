import { parseAddress } from '../../net/address.ts';
import type { DialOptions, Outbound, OutboundContext } from '../../net/dialer.ts';
import type { Stream } from '../../net/stream.ts';
import { dialServer } from '../proxy/server.ts';
import { createOutbound as shadowsocksOutbound } from '../shadowsocks/outbound.ts';
import { loadChain, Pipeline } from './chain.ts';
import { clientPackets, clientSalts } from './datagrams.ts';
import { MuxPool } from './mux-pool.ts';
import { carriesDatagrams, shadowsocksMethodOf, warnOfWeakness } from './options.ts';
import type { BlinksocksOutboundOptions } from './schema.ts';
import { ClientStream } from './streams.ts';

const CONCURRENCY = 10;

export async function createOutbound(options: BlinksocksOutboundOptions, context: OutboundContext): Promise<Outbound> {
  const { via, log, counters } = context;
  const method = shadowsocksMethodOf(options);
  if (method) {
    const plain = { type: 'shadowsocks', server: options.server, method, password: options.key } as const;
    const dialer = await shadowsocksOutbound(plain, context);
    return carriesDatagrams(options) ? dialer : { connect: dialer.connect };
  }

  const server = parseAddress(options.server);
  const chain = await loadChain(options, context.readFile);
  warnOfWeakness(options, log);
  const [streamSalts, datagramSalts] = [clientSalts(), clientSalts()];
  const { addressing } = chain;

  async function dial(dialOptions: DialOptions, header?: Buffer): Promise<Stream> {
    const wire = await dialServer(via, server, dialOptions);
    const pipeline = new Pipeline(chain, true, streamSalts, (bytes) => wire.write(bytes));
    return new ClientStream(wire, pipeline, header, header !== undefined && !addressing.isBaseAuth);
  }

  const outbound: Outbound = options.multiplex
    ? new MuxPool(dial, options.concurrency ?? CONCURRENCY)
    : { connect: (target, dialOptions) => dial(dialOptions, addressing.headers().write(target)) };
  const openInner = via.openPackets?.bind(via);
  if (openInner && carriesDatagrams(options)) {
    const onRefused = (): void => counters.add('blinksocks.refusedReply');
    outbound.openPackets = ({ asker }) =>
      clientPackets(chain, server, datagramSalts, () => openInner({ asker }), onRefused);
  }
  return outbound;
}

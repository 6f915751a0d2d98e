// WebSocket carries streams at one path, and datagrams at another or not at all.
import { UsageError } from '../../base/errors.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import type { CarrierContext } from '../../net/carrier.ts';
import type { Dialer, DialOptions } from '../../net/dialer.ts';
import type { Inbound, InboundContext } from '../../net/inbound.ts';
import { amendArrival } from '../../net/opening.ts';
import type { Stream } from '../../net/stream.ts';
import type { Field } from '../../protocols/http/codec.ts';
import { claimRequest } from '../http-front.ts';
import { clientFinder } from './forwarded.ts';
import { answerTo, upgrade } from './handshake.ts';
import { soleSession } from './mux.ts';
import { acceptMux, isMux } from './mux-inbound.ts';
import { DialledPackets, servePackets } from './packets.ts';
import type { WebSocketClientOptions, WebSocketServerOptions } from './schema.ts';
import { MessageStream, WebSocketStream } from './stream.ts';

const withoutQuery = (path: string): string => path.replace(/\?.*/, '');

function checkRaw({ raw, mux, packetPath }: WebSocketClientOptions | WebSocketServerOptions): void {
  if (raw && (mux || packetPath)) throw new UsageError('"raw" has no frames, so it goes with no mux and no packetPath');
}

/** Browsers leave out the usual ports. */
const hostOf = (server: Address): string => formatAddress(server).replace(/:(80|443)$/, '');

export function wrapDialer(options: WebSocketClientOptions, { via, server }: CarrierContext): Dialer {
  checkRaw(options);
  const { path, packetPath, host, raw, mux } = options;
  const headers = Object.entries(options.headers ?? {});

  async function open(to: Address, at: string, dial: DialOptions): Promise<Stream> {
    const stream = await via.connect(to, { ...dial, sendsAtOnce: true });
    const first: Field = ['Host', host ?? hostOf(to)];
    await upgrade(stream, at, [first, ...headers], dial.cancellation);
    return stream;
  }

  const dialer: Dialer = {
    async connect(to, dial) {
      const upgraded = await open(to, path, dial);
      if (raw) return upgraded;
      const stream = new WebSocketStream(upgraded, 'client');
      return mux ? soleSession(stream, dial.sendsAtOnce) : stream;
    },
  };
  if (packetPath === undefined) return dialer;
  dialer.openPackets = ({ asker }) =>
    new DialledPackets(
      server,
      async (cancellation) => new MessageStream(await open(server, packetPath, { cancellation, asker }), 'client'),
    );
  return dialer;
}

export function wrapInbound(options: WebSocketServerOptions, inner: Inbound, context: InboundContext): Inbound {
  checkRaw(options);
  const { raw, mux = !inner.speaksFirst } = options;
  const streamPath = inner.acceptStream && withoutQuery(options.path);
  const packetPath = options.packetPath && withoutQuery(options.packetPath);
  if (packetPath && !inner.acceptPacket) throw new UsageError('this inbound serves no UDP, so it has no packetPath');
  if (!packetPath && !streamPath) throw new UsageError('this inbound serves UDP alone, so it needs a packetPath');
  if (packetPath === streamPath) throw new UsageError('path and packetPath have to differ');
  if (inner.acceptPacket && !packetPath) context.log.info('the WebSocket has no packetPath, so it serves TCP alone');
  const headers = Object.entries(options.headers ?? {});
  const findClient = clientFinder(options.trustedProxies, options.clientHeader);

  return {
    close: inner.close?.bind(inner),
    async acceptStream(wire, outer) {
      const claimed = await claimRequest(wire, outer, (request) => {
        const answer =
          request.path === streamPath || request.path === packetPath ? answerTo(request, headers) : undefined;
        return answer && { ...request, answer };
      });
      if (!claimed) return;
      wire.write(claimed.answer);
      const source = { host: findClient(outer.source.host, claimed.fields), port: outer.source.port };
      const arrival = amendArrival(outer, { source, fallBack: undefined });
      if (claimed.path === packetPath) return servePackets(new MessageStream(wire, 'server'), arrival, inner, context);
      if (raw) return inner.acceptStream?.(wire, arrival);
      const stream = new WebSocketStream(wire, 'server', options.unmasked);
      if (mux && (await isMux(stream))) return acceptMux(stream, arrival, inner, context);
      if (!stream.closed) await inner.acceptStream?.(stream, arrival);
    },
  };
}

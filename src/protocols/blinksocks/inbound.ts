import { createHash } from 'node:crypto';
import { asError } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import { discard, gather, type Parser } from '../../net/gather.ts';
import type { Arrival, Inbound, Router } from '../../net/inbound.ts';
import { gatherOpening, turnAway } from '../../net/opening.ts';
import { forward } from '../../net/relay.ts';
import type { Stream } from '../../net/stream.ts';
import { type ServerContext, createInbound as shadowsocksInbound } from '../shadowsocks/inbound.ts';
import { type Chain, loadChain, Pipeline } from './chain.ts';
import { packetAcceptor, serverSalts } from './datagrams.ts';
import { Framer, NOTHING } from './framer.ts';
import { MuxSession } from './mux.ts';
import { readFrames } from './mux-frames.ts';
import { carriesDatagrams, KEY_ID, shadowsocksMethodOf, warnOfWeakness } from './options.ts';
import type { Salts } from './preset.ts';
import type { BlinksocksInboundOptions } from './schema.ts';
import { ServerStream } from './streams.ts';

/** On the wire, up to the end of the first target. */
const MAX_OPENING_BYTES = 64 * 1024;
/** blinksocks may close streams that it never opened, before it opens one. */
const MAX_FIRST_FRAMES_BYTES = 1024;

/** Takes nothing, since the session reads the frames again. */
const peekFirstOpen: Parser<Address> = (plain) => {
  const frames = new Framer(readFrames).feed(plain.subarray(0, MAX_FIRST_FRAMES_BYTES));
  const target = frames.find((frame) => frame.target)?.target;
  return target && { value: target, end: 0 };
};

interface Request {
  readonly pipeline: Pipeline;
  readonly target: Address;
  readonly data: Buffer;
}

/** `read` is absent once a disguise has answered the client, which no other server can then take over. */
async function readRequest(
  raw: Stream,
  arrival: Arrival,
  chain: Chain,
  salts: Salts,
  readTarget: Parser<Address>,
): Promise<{ request?: Request; read?: Buffer }> {
  let [plain, fed, hasAnswered] = [NOTHING, 0, false];
  const pipeline = new Pipeline(chain, false, salts, (bytes) => {
    hasAnswered = true;
    raw.write(bytes);
  });
  const parse: Parser<Request> = (wire) => {
    plain = Buffer.concat([plain, pipeline.decode(wire.subarray(fed))]);
    fed = wire.length;
    const header = readTarget(plain);
    if (!header) return undefined;
    const data = plain.subarray(header.end);
    plain = NOTHING;
    return { value: { pipeline, target: header.value, data }, end: fed };
  };
  const { value, read } = await gatherOpening<Request | 'answered'>(
    raw,
    arrival,
    MAX_OPENING_BYTES,
    (wire) => parse(wire) ?? (hasAnswered ? { value: 'answered', end: fed } : undefined),
  );
  if (value !== 'answered') return { request: value, read: hasAnswered ? undefined : read };
  fed = 0;
  return { request: await gather(raw, MAX_OPENING_BYTES, parse).catch(() => undefined) };
}

function serveMux(wire: Stream, arrival: Arrival, router: Router): void {
  const { source } = arrival;
  new MuxSession(wire, {
    debtor: { key: KEY_ID, counters: router.counters },
    onOpen(stream, target) {
      arrival.admit();
      forward(stream, { source, key: KEY_ID, target }, router).catch((error) => stream.abort(asError(error)));
    },
    onIdle: () => arrival.dismiss(),
  }).listen();
}

function streamAcceptor(
  chain: Chain,
  isMux: boolean,
  { router, replays, counters }: ServerContext,
): NonNullable<Inbound['acceptStream']> {
  return async (raw, arrival) => {
    const { source, visit } = arrival;
    if (visit) visit.status = 'ERR_CIPHER';
    const salts = serverSalts((salt) => replays.admitIv(salt, 'tcp'));
    const readTarget = isMux ? peekFirstOpen : chain.addressing.headers().read;
    const { request, read } = await readRequest(raw, arrival, chain, salts, readTarget);
    if (!request || !salts.areFresh()) {
      counters.add(request ? 'blinksocks.replay' : 'blinksocks.unknownKey');
      if (visit && request) visit.status = 'ERR_REPLAY_CLIENT';
      return read ? turnAway(raw, arrival, read) : discard(raw);
    }
    if (raw.closed) return;
    visit?.identify(KEY_ID);
    const stream = new ServerStream(raw, request.pipeline, arrival);
    stream.unread(request.data);
    if (isMux) return serveMux(stream, arrival, router);
    arrival.admit();
    await forward(stream, { source, key: KEY_ID, target: request.target, hasData: stream.hasData, visit }, router);
  };
}

export async function createInbound(options: BlinksocksInboundOptions, context: ServerContext): Promise<Inbound> {
  const { listen, network, key, presets } = options;
  const method = shadowsocksMethodOf(options);
  if (method) {
    const keys = [{ id: KEY_ID, method, password: key }];
    return shadowsocksInbound({ type: 'shadowsocks', listen, network, keys, sessions: false }, context);
  }
  const chain = await loadChain(options, context.readFile);
  warnOfWeakness(options, context.log);
  const identity = createHash('sha256')
    .update(JSON.stringify([key, presets]))
    .digest('base64');
  const inbound: Inbound = {};
  if (network !== 'udp') inbound.acceptStream = streamAcceptor(chain, options.multiplex === true, context);
  if (carriesDatagrams(options)) inbound.acceptPacket = packetAcceptor(chain, identity, context);
  return inbound;
}

// Psiphon's obfuscation of the SSH handshake. It hides, and protects nothing: that is left to the protocol inside.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { ConfigError, codeOf, UsageError } from '../../base/errors.ts';
import { parseDuration } from '../../base/units.ts';
import { loadRc4, type Transform } from '../../crypto/stream-ciphers.ts';
import type { Outbound, OutboundContext } from '../../net/dialer.ts';
import { gather, type Parser } from '../../net/gather.ts';
import type { Arrival, Inbound } from '../../net/inbound.ts';
import { networkOf } from '../../net/ip.ts';
import { amendArrival, gatherOpening, turnAway } from '../../net/opening.ts';
import type { Stream } from '../../net/stream.ts';
import { negotiate } from '../../protocols/proxy/server.ts';
import type { ServerContext } from '../../protocols/shadowsocks/inbound.ts';
import { type Asker, deriveKey } from './derive.ts';
import { fillerLines } from './handshake.ts';
import { HEAD_BYTES, parsePrefix, parsePrefixName, prefixSkipper, terminated } from './prefix.ts';
import type { OsshClientOptions, OsshServerOptions } from './schema.ts';
import { paddingLength, restParser, SEED_BYTES, seedMessage } from './seed.ts';
import { ObfuscatedStream } from './stream.ts';

const NOTHING: Buffer = Buffer.alloc(0);
/** Room for the longest prefix, padding and name. */
const MAX_OPENING_BYTES = 80 * 1024;

const rc4 = await loadRc4();

export function wrapDialer(options: OsshClientOptions, { via }: OutboundContext): Outbound {
  const { keyword } = options;
  const prefix = options.prefix === undefined ? undefined : parsePrefix(options.prefix);
  if (!prefix && (options.prefixName ?? options.prefixPause) !== undefined) {
    throw new ConfigError(['prefix'], 'prefixName and prefixPause need a prefix');
  }
  const name = prefix && parsePrefixName(options.prefixName ?? '');
  const pauseMs = options.prefixPause === undefined ? 0 : parseDuration(options.prefixPause);
  return {
    async connect(server, dial) {
      const seed = randomBytes(SEED_BYTES);
      const asker = { id: 'client', isGone: () => dial.cancellation?.reason !== undefined };
      // Before the dial, so that no telling silence opens the connection.
      const hide = rc4(await deriveKey(seed, keyword, 'client_to_server', asker));
      const reveal = rc4(await deriveKey(seed, keyword, 'server_to_client', asker));
      const lead = prefix ? terminated(keyword, prefix, 'client_to_server') : NOTHING;
      let opening = Buffer.concat([lead, seed, hide(seedMessage(name))]);
      const stream = await via.connect(server, { ...dial, sendsAtOnce: true });
      return negotiate(stream, dial.cancellation, async () => {
        if (prefix && pauseMs > 0) {
          stream.write(prefix);
          opening = opening.subarray(prefix.length);
          await sleep(pauseMs, undefined, { ref: false });
        }
        const skipPrefix = prefix && prefixSkipper(keyword, 'server_to_client');
        return new ObfuscatedStream(stream, { hide, reveal, opening, skipPrefix });
      });
    },
  };
}

/** A seed with its magic and padding length, and where it ends. */
interface Head {
  readonly bytes: Buffer;
  readonly end: number;
}

/** These parsers leave every byte in the stream, where a fallback will find it. */
function peekHead(bytes: Buffer, at = 0): ReturnType<Parser<Head>> {
  const end = at + HEAD_BYTES;
  return bytes.length < end ? undefined : { value: { bytes: Buffer.from(bytes.subarray(at, end)), end }, end: 0 };
}

function peekHeadAfterPrefix(keyword: string, isPatient: boolean): Parser<Head> {
  const skip = prefixSkipper(keyword, 'client_to_server');
  let seen = 0;
  let at: number | undefined;
  return (bytes) => {
    const rest = at === undefined ? skip(bytes.subarray(seen)) : undefined;
    seen = bytes.length;
    if (rest) at = seen - rest.length;
    if (at !== undefined) return peekHead(bytes, at);
    if (!isPatient) throw new Error('no terminator');
    return undefined;
  };
}

function askerOf(stream: Stream, { source }: Arrival): Asker {
  return { id: networkOf(source.host), isGone: () => stream.closed };
}

interface Opened {
  readonly seed: Buffer;
  readonly reveal: Transform;
  readonly parseRest: Parser<string>;
  readonly hasPrefix: boolean;
}

/** Nothing for a stranger, who has then been turned away. */
async function open(stream: Stream, arrival: Arrival, options: OsshServerOptions): Promise<Opened | undefined> {
  const { keyword } = options;
  // A site's visitors are kept waiting for a terminator only where prefixes are expected.
  const isPatient = !arrival.fallBack || options.prefixes !== undefined;
  for (const hasPrefix of [false, true]) {
    const parse: Parser<Head> = hasPrefix ? peekHeadAfterPrefix(keyword, isPatient) : peekHead;
    const { value: head, read } = await gatherOpening(stream, arrival, MAX_OPENING_BYTES, parse);
    if (!head) return void turnAway(stream, arrival, read);
    const seed = head.bytes.subarray(0, SEED_BYTES);
    const reveal = rc4(await deriveKey(seed, keyword, 'client_to_server', askerOf(stream, arrival)));
    const padding = paddingLength(head.bytes, reveal);
    if (padding === undefined) continue;
    return { seed, reveal, hasPrefix, parseRest: restParser(head.end, padding, hasPrefix, reveal) };
  }
  return void turnAway(stream, arrival);
}

export function wrapInbound(options: OsshServerOptions, inner: Inbound, { counters, replays }: ServerContext): Inbound {
  const { keyword } = options;
  const prefixes = new Map(Object.entries(options.prefixes ?? {}).map(([name, text]) => [name, parsePrefix(text)]));
  const accept = inner.acceptStream?.bind(inner);
  if (!accept) throw new UsageError('obfuscated SSH carries only TCP');

  async function unwrap(stream: Stream, arrival: Arrival): Promise<Stream | undefined> {
    const { visit } = arrival;
    if (visit) visit.status = 'ERR_CIPHER';
    const opened = await open(stream, arrival, options);
    if (!opened) return void counters.add('ossh.stranger');
    const { seed, reveal, hasPrefix, parseRest } = opened;
    if (!replays.admitIv(seed, 'tcp')) {
      if (visit) visit.status = 'ERR_REPLAY_CLIENT';
      counters.add('ossh.replay');
      return void turnAway(stream, arrival);
    }
    const hide = rc4(await deriveKey(seed, keyword, 'server_to_client', askerOf(stream, arrival)));
    const name = await gather(stream, MAX_OPENING_BYTES, parseRest).catch(() => undefined);
    if (name === undefined) return void turnAway(stream, amendArrival(arrival, { fallBack: undefined }));
    if (visit) visit.status = 'ERR_READ_ADDRESS';
    const lead = hasPrefix ? terminated(keyword, prefixes.get(name) ?? NOTHING, 'server_to_client') : NOTHING;
    return new ObfuscatedStream(stream, { hide, reveal, opening: Buffer.concat([lead, hide(fillerLines())]) });
  }

  return {
    async acceptStream(stream, arrival) {
      const unwrapped = await unwrap(stream, arrival).catch((error) => {
        if (codeOf(error) !== 'EBLOCKED') throw error;
        // A reset here would show a prober where the budget ends.
        counters.add('ossh.overBudget');
        turnAway(stream, arrival);
      });
      if (unwrapped) await accept(unwrapped, amendArrival(arrival, { fallBack: undefined }));
    },
    close: () => inner.close?.(),
  };
}

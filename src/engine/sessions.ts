// Joins sessions to the inbounds and outbounds of Shadowsocks and Brook. Loaded only by those who use them.
import type { Context } from '../base/context.ts';
import { at, ConfigError } from '../base/errors.ts';
import { parseDuration } from '../base/units.ts';
import type { TypedOutboundOptions } from '../config/schema.ts';
import type { Cancellation } from '../net/cancellation.ts';
import type { Dialer, Outbound } from '../net/dialer.ts';
import type { Router } from '../net/inbound.ts';
import type { SessionAcceptor, SessionTerms } from '../protocols/shadowsocks/inbound.ts';
import { isAead } from '../protocols/shadowsocks/methods.ts';
import { Grants } from '../shaping/grants.ts';
import { createSessionOutbound } from '../shaping/outbound.ts';
import { ServerSession } from '../shaping/server-session.ts';
import { namesBuiltInShape, parseShape, type Shape } from '../shaping/shape.ts';

const POOL_SIZE = 4;
const MAX_AGE = '1h';

type ProxyOptions = Extract<TypedOutboundOptions, { server: string }>;

/** `text` is a built-in shape, or the path of a profile. */
export async function loadShape(text: string, readFile: Context['readFile']): Promise<Shape> {
  if (namesBuiltInShape(text)) return parseShape(text);
  return (await import('../config/profile.ts')).parseProfile(readFile(text), text);
}

export async function inSessions(options: ProxyOptions, server: Dialer, context: Context): Promise<Outbound> {
  const { shape: text, mux } = options;
  const isSealed =
    options.type === 'brook' ? !options.withoutBrookProtocol : options.type === 'shadowsocks' && isAead(options.method);
  if (!isSealed) {
    throw new ConfigError(
      [text === undefined ? 'mux' : 'shape'],
      'this needs Shadowsocks with an AEAD or 2022 method, or Brook with its own encryption',
    );
  }
  if (mux === false) throw new ConfigError(['mux'], 'a shape is always multiplexed');
  const shape = text === undefined ? undefined : await at(['shape'], () => loadShape(text, context.readFile));
  const { sessions = POOL_SIZE, maxAge = MAX_AGE } = typeof mux === 'object' ? mux : {};
  return createSessionOutbound(server, { shape, poolSize: sessions, maxAgeMs: parseDuration(maxAge) }, context);
}

export function sessionAcceptor(options: SessionTerms, router: Router, stopping?: Cancellation): SessionAcceptor {
  const grants = new Grants(options);
  return (wire, origin) => new ServerSession(wire, origin, router, grants, stopping).listen();
}

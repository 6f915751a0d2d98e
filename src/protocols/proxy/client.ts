// What SOCKS and HTTP do alike for a client, whatever bytes they say it in.
import type { Counters } from '../../base/counters.ts';
import type { Address } from '../../net/address.ts';
import { discard } from '../../net/gather.ts';
import type { Arrival, InboundContext, Origin, Router } from '../../net/inbound.ts';
import { relay, whileOpen } from '../../net/relay.ts';
import type { Stream } from '../../net/stream.ts';
import type { Framing } from '../socks/frames.ts';
import type { Credentials, Users } from './users.ts';

/** What it takes to carry out a request. */
export interface CommandContext {
  readonly router: Pick<Router, 'carriesPackets' | 'connect' | 'bind' | 'findMapping' | 'openMapping'>;
  readonly counters: Counters;
  readonly udpHost: string | undefined;
  readonly udpInStream: Framing | undefined;
  /** Whether clients come through a carrier, which would not cover a UDP port. */
  readonly isCarried: boolean;
}

export interface ProxyContext extends InboundContext, Omit<CommandContext, 'router'> {
  /** Absent when anyone may use the proxy. */
  readonly users: Users | undefined;
  /** The codes of the SOCKS commands that are switched on. */
  readonly commands: readonly number[];
}

export interface Client<Context = ProxyContext> {
  readonly stream: Stream;
  readonly arrival: Arrival;
  readonly context: Context;
}

/** A protocol's answers to a request. */
export interface Replies {
  granted(address?: Address): Buffer;
  failed(error: unknown): Buffer;
}

/** Who the client is, or nothing if it may not use the proxy. */
export async function authenticate(
  { arrival, context }: Client,
  credentials?: Credentials,
): Promise<Origin | undefined> {
  const { source, local, visit } = arrival;
  if (!context.users) return { source, local };
  if (!credentials) return undefined;
  const listed = context.users.identify(credentials);
  const key = listed ?? (await context.checkUser?.(credentials));
  if (key === undefined) {
    context.counters.add('proxy.badCredentials');
    return undefined;
  }
  visit?.identify(key);
  return listed === undefined ? { source, local, key, isExternal: true } : { source, local, key };
}

/** Sends a last reply. The connection closes when the client ends it, or at its deadline. */
export function refuse(stream: Stream, reply: Buffer): void {
  stream.write(reply);
  stream.end();
  discard(stream);
}

/** Admits the client for `task`. If that fails, the client is told why and gets a deadline again. */
export async function carryOut(client: Client<unknown>, replies: Replies, task: () => Promise<void>): Promise<void> {
  client.arrival.admit();
  try {
    await task();
  } catch (error) {
    if (client.stream.closed) return;
    client.arrival.dismiss();
    refuse(client.stream, replies.failed(error));
  }
}

export function connect(
  client: Client<CommandContext>,
  origin: Origin,
  target: Address,
  replies: Replies,
): Promise<void> {
  const { stream, context, arrival } = client;
  return carryOut(client, replies, async () => {
    const upstream = await context.router.connect({ ...origin, target, visit: arrival.visit }, whileOpen(stream));
    stream.write(replies.granted());
    relay(stream, upstream);
  });
}

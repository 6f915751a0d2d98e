// The way out for CONNECT and BIND.
import { once } from 'node:events';
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { Address } from '../../net/address.ts';
import { type Cancellation, withTimeout } from '../../net/cancellation.ts';
import type { Binding } from '../../net/dialer.ts';
import { createDirect, STAGGER_MS } from '../../net/direct.ts';
import { DuplexStream } from '../../net/duplex.ts';
import { NetError } from '../../net/errors.ts';
import { ipFamily } from '../../net/ip.ts';
import { Race } from '../../net/race.ts';
import { NO_NAMES, type Resolver } from '../../net/resolver.ts';
import { fromNode, PortableTcp } from '../../net/sockets/portable-tcp.ts';
import type { TcpStream } from '../../net/sockets/types.ts';
import type { Stream } from '../../net/stream.ts';
import { Filter, type Transforms } from './filter.ts';
import { type Destination, ofFamily, type Targets } from './targets.ts';

/** Takes over an open Duplex of the caller's. */
export function adopt(duplex: Duplex): TcpStream {
  duplex.allowHalfOpen = true;
  if (duplex instanceof Socket && duplex.remoteAddress) return new PortableTcp(duplex.setNoDelay());
  return Object.assign(new DuplexStream(duplex), { remote: fromNode(), local: fromNode() });
}

async function whenConnected(dialled: unknown, signal: AbortSignal): Promise<Stream> {
  if (!(dialled instanceof Duplex)) throw new Error('it must return a Duplex');
  dialled.on('error', () => {});
  dialled.allowHalfOpen = true;
  try {
    if (dialled instanceof Socket && dialled.connecting) await once(dialled, 'connect', { signal });
    if (dialled.destroyed) throw dialled.errored ?? new NetError('ECONNRESET', 'the dialled connection is closed');
    return adopt(dialled);
  } catch (error) {
    dialled.destroy();
    throw error;
  }
}

function dialOne(targets: Targets, target: Address, host: string, cancellation: Cancellation): Promise<Stream> {
  const { dial } = targets.hooks.settings;
  const to = { host, port: target.port };
  if (!dial) return createDirect(NO_NAMES).connect(to, { cancellation });
  return targets.hooks.call(
    'dial',
    async (signal) => whenConnected(await dial(to, { signal }, targets.request(target, signal, host)), signal),
    {
      until: cancellation,
      keepsCodes: true,
      discard: (late) => late.abort(),
    },
  );
}

export function connectTo(targets: Targets, { target, hosts }: Destination, parent: Cancellation): Promise<Stream> {
  return withTimeout(targets.hooks.settings.dialTimeoutMs, parent, (cancellation) => {
    const race = new Race<Stream>({ staggerMs: STAGGER_MS, cancellation, discard: (loser) => loser.close() });
    for (const family of new Set(hosts.map(ipFamily))) {
      race.enter(ofFamily(hosts, family).map((host) => (attempt) => dialOne(targets, target, host, attempt)));
    }
    race.closeEntries();
    return race.winner;
  });
}

export function bindTo({ target, hosts }: Destination, cancellation: Cancellation): Promise<Binding> {
  const judged: Resolver = { preferred: 4, lookup: (_name, family) => ofFamily(hosts, family) };
  return createDirect(judged).bind(target, { cancellation });
}

function checked(transforms: Transforms | undefined): Transforms | undefined {
  if (transforms === undefined) return undefined;
  const entries = Object.entries(transforms).filter(([, transform]) => transform !== undefined);
  const isSound = ([side, transform]: [string, unknown]): boolean =>
    (side === 'up' || side === 'down') && transform instanceof Duplex && transform.writable;
  const isObject = typeof transforms === 'object' && !(transforms instanceof Duplex);
  if (isObject && entries.every(isSound) && (!transforms.up || transforms.up !== transforms.down)) return transforms;
  throw new Error('it must return {up, down}, each a new Transform, or nothing');
}

/** Puts the transforms of the `stream` hook into `upstream`, or aborts that if the hook fails. */
export async function filtered(targets: Targets, target: Address, upstream: Stream): Promise<Stream> {
  const { hooks } = targets;
  const { stream } = hooks.settings;
  if (!stream) return upstream;
  const discard = (unused?: Transforms): void => {
    unused?.up?.destroy();
    unused?.down?.destroy();
  };
  let transforms: Transforms | undefined;
  try {
    transforms = await hooks.call('stream', async (signal) => checked(await stream(targets.request(target, signal))), {
      discard,
    });
    return transforms ? new Filter(upstream, transforms, (error) => hooks.report(error)) : upstream;
  } catch (error) {
    discard(transforms);
    upstream.abort();
    throw error;
  }
}

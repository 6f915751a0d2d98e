// SIP003: a child process stands between the protocol and the wire, and meets us on a loopback port.
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, UsageError } from '../../base/errors.ts';
import type { CarrierContext } from '../../net/carrier.ts';
import type { DialOptions, Outbound } from '../../net/dialer.ts';
import { NetError } from '../../net/errors.ts';
import type { Inbound } from '../../net/inbound.ts';
import { ownTraffic } from '../../net/own-traffic.ts';
import { sockets } from '../../net/sockets/index.ts';
import { Layer, type Stream } from '../../net/stream.ts';
import { findProgram } from './program.ts';
import type { PluginClientOptions } from './schema.ts';
import { LOOPBACK, POLL_MS, Supervisor, vacant } from './supervisor.ts';

/** For this long after its start, connections wait for a plugin to listen. */
const STARTING_MS = 10_000;

/** A stream's `owner` is the caller's to set, so the close is seen from a layer. */
class Counted extends Layer {
  private readonly onGone: () => void;

  constructor(inner: Stream, onGone: () => void) {
    super(inner);
    this.onGone = onGone;
  }

  protected override release(error: Error | undefined): void {
    super.release(error);
    this.onGone();
  }
}

async function dial(supervisor: Supervisor, { cancellation }: DialOptions): Promise<Stream> {
  const run = await supervisor.current;
  // The port of a plugin that has ended may be anybody's.
  while (run && !run.isOver) {
    try {
      return await sockets.connect(run.ends.local, {}, cancellation);
    } catch (error) {
      if (codeOf(error) !== 'ECONNREFUSED') throw error;
      if (performance.now() - run.startedAt > STARTING_MS)
        throw new NetError('ECONNREFUSED', 'the plugin does not listen');
    }
    await sleep(POLL_MS);
    if (cancellation?.reason) throw cancellation.reason;
  }
  throw new NetError('ECONNREFUSED', 'the plugin is not running');
}

export function wrapDialer(options: PluginClientOptions, { server: remote, via, log }: CarrierContext): Outbound {
  const supervisor = new Supervisor(findProgram(options), log, async () => ({ remote, local: await vacant(LOOPBACK) }));
  // The config counts as one user, so that after a reload the plugin stays for its last connection.
  let users = 1;
  function leave(): void {
    if (--users === 0) void supervisor.stop();
  }
  return {
    start: () => supervisor.keep(),
    close: leave,
    async connect(_server, dialOptions) {
      // Its sockets cannot be marked, so each connection would come back to us and ask for another.
      if (ownTraffic.bypass?.catches(remote.host)) {
        throw new NetError('ENETUNREACH', "a plugin program cannot reach its server past the tun inbound's routes");
      }
      users++;
      try {
        return new Counted(await dial(supervisor, dialOptions), leave);
      } catch (error) {
        leave();
        throw error;
      }
    },
    openPackets: options.directUdp ? via.openPackets?.bind(via) : undefined,
  };
}

/** The plugin changes nothing that arrives. It holds the port, which makes it the business of the engine's doors. */
export function wrapInbound(_options: unknown, inner: Inbound): Inbound {
  if (!inner.acceptStream) throw new UsageError('a plugin carries no UDP, and this inbound has nothing else');
  return inner;
}

// From a config to running services.
import { join } from 'node:path';
import { Counters } from '../base/counters.ts';
import { UsageError } from '../base/errors.ts';
import { type Log, withFields } from '../base/log.ts';
import { parseDuration } from '../base/units.ts';
import type { Config } from '../config/schema.ts';
import { SaltJournal } from '../crypto/salt-journal.ts';
import type { Address } from '../net/address.ts';
import type { Dialer } from '../net/dialer.ts';
import { createDirect } from '../net/direct.ts';
import type { Resolver } from '../net/resolver.ts';
import type { Sockets } from '../net/sockets/types.ts';
import { createInbound, createOutbound, isServerSide } from '../protocols/index.ts';
import { HISTORY_SALTS, Replays } from '../protocols/shadowsocks/replays.ts';
import { createSystemResolver } from '../routing/dns/system.ts';
import { MappingTable } from '../routing/mappings.ts';
import { InboundRouter } from '../routing/router.ts';
import { TargetPolicy } from '../routing/target-policy.ts';
import { Lobby } from './lobby.ts';
import { Port } from './port.ts';

const HANDSHAKE_TIMEOUT = '60s';
const HISTORY_FILE = 'replay-history';

export interface EngineOptions {
  readonly log: Log;
  /** Where the replay history is kept. Without it, that lasts only as long as the process. */
  readonly stateFolder?: string;
  /** In place of the system's name servers and hosts file. */
  readonly resolver?: Resolver;
  /** In place of the system's, for what `direct` dials. */
  readonly sockets?: Sockets;
}

export interface Engine {
  readonly counters: Counters;
  /** Where an inbound listens. */
  address(inbound: string): Address;
  /** Refuses `port` as a target on every address of this machine. */
  protect(port: number): void;
  /** Stops accepting, gives connections `drainMs` to finish, and resets the rest. A later call may shorten that. */
  stop(drainMs?: number): Promise<void>;
}

async function defaultOutbound(config: Config, direct: Dialer, log: Log, counters: Counters): Promise<Dialer> {
  const outbounds = new Map(Object.entries(config.outbounds ?? {}));
  const name = config.default ?? (outbounds.size === 0 ? 'direct' : undefined);
  if (name === undefined) throw new UsageError('"default" has to name an outbound');
  if (name === 'direct') return direct;
  const options = outbounds.get(name);
  if (!options) throw new UsageError(`there is no outbound "${name}"`);
  return createOutbound(options, { via: direct, log: withFields(log, { outbound: name }), counters });
}

export async function startEngine(config: Config, options: EngineOptions): Promise<Engine> {
  const { log, stateFolder } = options;
  const counters = new Counters();
  const policy = new TargetPolicy();
  const mappings = new MappingTable(counters);
  const system = createSystemResolver();
  const resolver = options.resolver ?? system;
  const direct = createDirect(resolver, { sockets: options.sockets });
  const outbound = await defaultOutbound(config, direct, log, counters);
  const journal = stateFolder ? await SaltJournal.open(join(stateFolder, HISTORY_FILE), HISTORY_SALTS, log) : undefined;
  const replays = new Replays(journal?.filter);
  const ports = new Map<string, Port>();

  let stopped: Promise<void> | undefined;
  async function finish(): Promise<void> {
    for (const port of ports.values()) port.close();
    mappings.close();
    await Promise.all([...ports.values()].map(({ lobby }) => lobby.drain()));
    system.close();
    await journal?.close();
  }

  async function stop(drainMs = 0): Promise<void> {
    stopped ??= finish();
    const deadline = setTimeout(() => {
      for (const { lobby } of ports.values()) lobby.abortAll();
    }, drainMs);
    await stopped.finally(() => clearTimeout(deadline));
  }

  try {
    for (const [name, inbound] of Object.entries(config.inbounds ?? {})) {
      const own = withFields(log, { inbound: name });
      const allowPrivate = inbound.allowPrivate ?? !isServerSide(inbound);
      const permits = (dialled: Address): boolean => policy.permits(dialled, allowPrivate);
      const router = new InboundRouter({
        outbound,
        isProxy: outbound !== direct,
        permits,
        mappings,
        log: own,
        counters,
      });
      const protocol = await createInbound(inbound, { router, log: own, counters, replays });
      const lobby = new Lobby(parseDuration(inbound.handshakeTimeout ?? HANDSHAKE_TIMEOUT), counters);
      const port = new Port(protocol, lobby, own, counters);
      ports.set(name, port);
      await port.open(inbound.listen, resolver);
    }
  } catch (error) {
    await stop();
    throw error;
  }

  return {
    counters,
    address(inbound) {
      const port = ports.get(inbound);
      if (!port) throw new UsageError(`there is no inbound "${inbound}"`);
      return port.address;
    },
    protect: (port) => policy.protect(port),
    stop,
  };
}

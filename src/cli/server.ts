// Puts a server together: the store, the engine, the node between them, and its HTTPS ports.
import type { OpenLog } from '../base/logger.ts';
import type { CertificateOptions } from '../carriers/tls/live-certificate.ts';
import type { Config } from '../config/schema.ts';
import type { Engine } from '../engine/engine.ts';
import type { Workers } from '../engine/workers/start.ts';
import type { Address } from '../net/address.ts';
import { linkOf, wayLinksOf } from '../operator/links.ts';
import { createMonitor } from '../operator/monitor.ts';
import type { Serving } from '../operator/node/compose.ts';
import { openListeners } from '../operator/node/listeners.ts';
import { Node } from '../operator/node/node.ts';
import type { WantedWays } from '../operator/node/offer.ts';
import { relayOf } from '../operator/node/relay.ts';
import { openStore } from '../operator/store/open.ts';
import type { Store } from '../operator/store/store.ts';
import { openDataFolder } from './data-folder.ts';
import type { Reloader } from './reloader.ts';
import { guessHost, unusedPort } from './server-address.ts';
import { checkFirstKey, nodeId, noteLostStore, rememberedPort, rememberHost, settleFirstKey } from './server-state.ts';
import { runUntilSignalled } from './service.ts';
import { printWelcome } from './welcome.ts';

const ADMIN_HOST = '127.0.0.1';

export interface ServerOptions extends Omit<Serving, 'listen'>, Pick<CertificateOptions, 'files' | 'acme'> {
  /** The host is empty for every address, and the port is absent for the remembered one. */
  readonly listen: { readonly host: string; readonly port?: number };
  readonly host?: string;
  readonly admin?: Address;
  readonly invites?: Address;
  readonly ways?: WantedWays;
  readonly data?: string;
  /** The URL of a fleet's PostgreSQL. */
  readonly database?: string;
  readonly firstKey: { readonly method?: string; readonly password?: string };
  readonly workers?: Workers;
  readonly json: boolean;
  readonly log: OpenLog;
}

/** Several inbounds share a port, so the system cannot choose it for them. */
async function withPorts(ways: WantedWays): Promise<WantedWays> {
  const chosen = async (at?: Address): Promise<Address | undefined> =>
    at?.port === 0 ? { host: at.host, port: await unusedPort(at.host) } : at;
  return { ...ways, https: await chosen(ways.https), obfs: await chosen(ways.obfs), ssh: await chosen(ways.ssh) };
}

export async function runServer(options: ServerOptions, addition?: Config, reloader?: Reloader): Promise<void> {
  const { log, host } = options;
  const firstKey = checkFirstKey(options.firstKey);
  const folder = await openDataFolder(options.data, log);
  const { database } = options;
  if (database === undefined) noteLostStore(folder, log);
  const open = (): Promise<Store> => openStore({ folder, log, database });
  const fleet =
    database === undefined
      ? undefined
      : await (await import('../operator/node/fleet/fleet.ts')).Fleet.open({ folder, database, log, openStore: open });
  const store = fleet?.store ?? (await open());
  const opened: { close(): void | Promise<void> }[] = [store];
  const onOpen = (part: (typeof opened)[number]): void => void opened.unshift(part);
  let node: Node | undefined;

  async function closeAll(): Promise<void> {
    for (const part of opened.splice(0)) await part.close();
  }

  async function ready(engine: Engine): Promise<void> {
    const relay = relayOf(engine);
    const { listen: given } = options;
    const listen = {
      host: given.host,
      port: given.port ?? (await rememberedPort(store, 'port', given.host, fleet?.own)),
    };
    const identity = { id: await nodeId(folder), guessHost: (bound: string) => guessHost(bound, log) };
    node = await Node.open({ ...options, ...identity, listen, store, fleet, relay, addition });
    onOpen(node);
    const monitor = createMonitor(engine);
    onOpen(monitor);
    const at = options.admin ?? {
      host: ADMIN_HOST,
      port: await rememberedPort(store, 'adminPort', ADMIN_HOST, fleet?.own),
    };
    const ways = options.ways && (await withPorts(options.ways));
    const admin = await openListeners({ ...options, ways, admin: at, node, relay, monitor, folder, onOpen });
    await node.start();

    const [report, settings, { keys }] = [await node.node(), await store.settings(), await store.keys({ limit: 1 })];
    const first = keys[0] && { link: linkOf(keys[0], report, settings), links: wayLinksOf(keys[0], report, settings) };
    await printWelcome(first ?? {}, admin, report, options.json);
    fleet?.started();
  }

  try {
    if (!fleet?.isDown) await settleFirstKey(store, firstKey, log);
    if (host !== undefined) await rememberHost(store, host, fleet?.own);
    const exchange = await fleet?.exchangeSalts();
    if (exchange) onOpen(exchange);
    await runUntilSignalled({
      // The node gives the engine its config.
      config: {},
      log,
      stateFolder: folder,
      workers: options.workers,
      fleetSalts: exchange?.salts,
      reloader,
      ready,
      reload: async (config) => node?.reload(config),
      stopping: () => node?.drain(),
      stopped: closeAll,
    });
  } finally {
    await closeAll();
  }
}

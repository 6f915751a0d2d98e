// What the engines of one process have in common: the replay filters, and the counts behind every limit.
import { join } from 'node:path';
import { accountOf, asAccount } from '../base/account.ts';
import { codeOf, messageOf, UsageError } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { SaltJournal } from '../crypto/salt-journal.ts';
import { type FleetSalts, HISTORY_SALTS, type ReplayMemory, Replays } from '../protocols/shadowsocks/replays.ts';
import { MOST_WORKERS, type Notice, type PeerMemory, Peers } from '../routing/limits/peers.ts';
import { Ledger } from '../routing/limits/usage.ts';
import { UsageFile } from '../routing/limits/usage-file.ts';

const HISTORY_FILE = 'replay-history';

/** Survives `structuredClone`, so it can be `workerData`. One engine at a time may use it. */
export interface SharedHandle {
  readonly replays: ReplayMemory;
  readonly limits: PeerMemory;
  readonly worker: number;
  readonly fleetSalts?: FleetSalts;
}

export interface SharedOptions {
  readonly log: Log;
  readonly workers: number;
  readonly fleetSalts?: FleetSalts;
  /** The thread that calls `createShared` writes the replay history and the usage there. No worker does. */
  readonly stateFolder?: string;
  /** The config's: the files are opened with that user's rights. */
  readonly user?: string;
}

export interface Shared {
  /** For the `shared` option of the engine of that worker, from 0, and of any that replaces it. */
  handleFor(worker: number): SharedHandle;
  /** Gives up what a worker held. To be called once it has exited, and before it is replaced. */
  release(worker: number): void;
  /** Saves what is unsaved. To be called after the workers have stopped. */
  close(): Promise<void>;
}

export async function openJournal(stateFolder: string | undefined, log: Log): Promise<SaltJournal | undefined> {
  if (!stateFolder) return undefined;
  const path = join(stateFolder, HISTORY_FILE);
  return SaltJournal.open(path, HISTORY_SALTS, log).catch((error) => {
    throw new Error(`cannot use ${path} (${codeOf(error) ?? messageOf(error)}): check its permissions and the disk`);
  });
}

/** Each engine's `usage` is then that of all. Worker 0 takes the usage of live keys for all, and gets `changeKeys` first. */
export async function createShared({ log, workers, stateFolder, user, fleetSalts }: SharedOptions): Promise<Shared> {
  if (workers > MOST_WORKERS) throw new UsageError(`there can be ${MOST_WORKERS} workers at most`);
  const { receiveMessageOnPort } = await import('node:worker_threads');
  const limits = Peers.allocate(workers);
  const peers = new Peers(limits, MOST_WORKERS, log);
  const ledger = new Ledger(peers);
  const [file, journal] = await asAccount(accountOf(user), async () => {
    const usage = stateFolder ? await UsageFile.open(stateFolder, ledger, log) : undefined;
    return [usage, await openJournal(stateFolder, log)] as const;
  }).catch((error) => {
    peers.close();
    throw error;
  });
  journal?.watchOtherThreads();
  const replays = Replays.allocate(journal?.filter);
  function onNotice({ ask, kind, name }: Notice): void {
    if (ask !== 'save' || !file) return;
    ledger.open(kind, name).isSaved = true;
    file.start();
  }
  peers.onNotice = onNotice;
  file?.start();

  async function close(): Promise<void> {
    // Node's types lack that this takes a channel too.
    const next = (): { message: Notice } | undefined => receiveMessageOnPort(peers.channel as never);
    for (let unread = next(); unread; unread = next()) onNotice(unread.message);
    peers.close();
    await Promise.all([journal?.close(), file?.close()]);
  }
  let closed: Promise<void> | undefined;
  return {
    handleFor: (worker) => ({ replays, limits, worker, fleetSalts }),
    release: (worker) => peers.release(worker),
    close: () => (closed ??= close()),
  };
}

// What the engines of one process have in common: the replay filters, and the counts behind every limit.
import { join } from 'node:path';
import { accountOf, asAccount } from '../base/account.ts';
import type { Log } from '../base/log.ts';
import { SaltJournal } from '../crypto/salt-journal.ts';
import { type FleetSalts, HISTORY_SALTS, type ReplayMemory, Replays } from '../protocols/shadowsocks/replays.ts';

const HISTORY_FILE = 'replay-history';

/** Survives `structuredClone`, so it can be `workerData`. One engine at a time may use it. */
export interface SharedHandle {
  readonly replays: ReplayMemory;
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
  return stateFolder ? SaltJournal.open(join(stateFolder, HISTORY_FILE), HISTORY_SALTS, log) : undefined;
}

export function createShared({ log, stateFolder, user, fleetSalts }: SharedOptions): Promise<Shared> {
  return asAccount(accountOf(user), async () => {
    const journal = await openJournal(stateFolder, log);
    journal?.watchOtherThreads();
    const replays = Replays.allocate(journal?.filter);
    return { handleFor: () => ({ fleetSalts, replays }), release() {}, close: async () => journal?.close() };
  });
}

// A worker: an engine that does as the main thread's does, on sockets that it is lent.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { Log, LogLevel } from '../../base/log.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { shareInternalPorts } from '../../net/internal-ports.ts';
import { countSocketsIn } from '../../net/sockets/descriptors.ts';
import type { Crew } from '../crew.ts';
import { startEngine } from '../engine.ts';
import { Borrower } from './borrower.ts';
import { type Briefing, type Calls, failureOf, type Question, type Report } from './messages.ts';

/** Beyond this, lines are dropped and counted: a main thread that is busy must not cost the proxy its memory. */
const MOST_UNREAD_LINES = 4096;

type Addresses = ReadonlyMap<string, Address>;

interface Draft {
  readonly spread: ReadonlySet<string>;
  onBuilt(): void;
  decide?(addresses: Addresses | undefined): void;
  done?: Promise<void>;
}

const { place, stateFolder, shared, sockets, unreadLines, internalPorts } = workerData as Briefing;
shareInternalPorts(internalPorts);
const main = parentPort as MessagePort;
const report = (what: Report): void => main.postMessage(what);
const borrower = new Borrower();
let draft: Draft | undefined;
let isChangingKeys = false;
let dropped = 0;

function writerAt(level: LogLevel): Log[LogLevel] {
  return (message, fields) => {
    if (Atomics.load(unreadLines, place) >= MOST_UNREAD_LINES) return void dropped++;
    Atomics.add(unreadLines, place, 1);
    report({ level, message, fields, mayBeEcho: draft !== undefined || isChangingKeys });
    const count = dropped;
    dropped = 0;
    if (count > 0) log.warn('some log lines could not be written', { count });
  };
}

const log: Log = { error: writerAt('error'), warn: writerAt('warn'), info: writerAt('info'), debug: writerAt('debug') };

const crew: Crew = {
  sockets: borrower,
  serves: (inbound) => draft?.spread.has(inbound) ?? false,
  async open(_, services, open) {
    const now = draft;
    if (!now) return open([]);
    const addresses = await new Promise<Addresses | undefined>((resolve) => {
      now.decide = resolve;
      now.onBuilt();
    });
    if (!addresses) throw new Error('the change was dropped');
    return open(
      services.flatMap((service) => {
        const address = addresses.get(service.name);
        const socketOptions = { ...service.socketOptions, isSpread: true };
        return address ? { ...service, listen: formatAddress(address), socketOptions } : [];
      }),
    );
  },
};

countSocketsIn(sockets, place);
const engine = await startEngine({ default: 'block' }, { log, stateFolder, shared, crew });
engine.onSpent((spent) => report({ spent }));

const calls: Calls = {
  ping() {},
  prepare: (change, spread) =>
    new Promise((onBuilt, reject) => {
      draft = { spread, onBuilt };
      draft.done = 'config' in change ? engine.reload(change.config) : engine.amend(change.before, change.after);
      draft.done.catch(reject);
    }),
  async conclude(addresses) {
    try {
      draft?.decide?.(addresses);
      await draft?.done;
    } catch (error) {
      if (addresses) throw error;
    } finally {
      draft = undefined;
    }
  },
  lend: (port, fd) => borrower.lend(port, fd),
  recall: (port) => borrower.recall(port),
  changeKeys(changes) {
    isChangingKeys = true;
    void engine.changeKeys(changes);
    isChangingKeys = false;
  },
  grownKeys: () => engine.grownKeys(),
  protect: (port) => engine.protect(port),
  measure: () => engine.measure(),
  stop: (drainMs) => engine.stop(drainMs),
};

main.on('message', async ({ id, call, args }: Question) => {
  try {
    report({ id, value: await (calls[call] as (...args: unknown[]) => unknown)(...args) });
  } catch (error) {
    report({ id, failure: failureOf(error) });
  }
});

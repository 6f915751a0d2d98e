// Hands the native core's events to the sockets. Events are edges: a socket that stops before it has read all there is
// gets no further one, and asks for another turn instead.
import { asError } from '../../base/errors.ts';
import { calls, check } from './calls.ts';
import { socketClosed, socketOpened } from './descriptors.ts';
import { closeOutbox, openOutbox } from './outbox.ts';

export const READABLE = 1;
export const WRITABLE = 2;
/** A short read does not show that nothing is left. */
export const READ_TO_THE_END = 4;
export const FAILED = 8;

export interface Watcher {
  readonly fd: number;
  /** Kept by `askForTurn`. */
  awaitsTurn: boolean;
  /** Its turn is short, so the outbox may stay open through it. */
  readonly readsDatagrams?: boolean;
  onEvents(flags: number): void;
  /** A handler threw. */
  onFault(error: Error): void;
}

const events = new Int32Array(3 * 256);
const watchers: (Watcher | undefined)[] = [];
/** Tells the events of a descriptor from those of an earlier socket with the same number. */
const serials: number[] = [];
let lastSerial = 0;
let watching = 0;
let started = false;
let waiting: Watcher[] = [];

function notify(watcher: Watcher, flags: number, isOneOfSeveral: boolean): void {
  if (!watcher.readsDatagrams) closeOutbox();
  else if (isOneOfSeveral) openOutbox();
  try {
    watcher.onEvents(flags);
  } catch (error) {
    watcher.onFault(asError(error));
  }
}

function dispatch(): void {
  const end = 3 * calls.takeEvents(events);
  for (let at = 0; at < end; at += 3) {
    const fd = events[at] as number;
    const watcher = watchers[fd];
    if (watcher && serials[fd] === events[at + 1]) notify(watcher, events[at + 2] as number, end > 3);
  }
  closeOutbox();
}

export function watch(watcher: Watcher, writes: boolean): void {
  if (!started) calls.startPolling(dispatch);
  started = true;
  const { fd } = watcher;
  lastSerial = (lastSerial + 1) & 0x3fffffff;
  check(calls.watch(fd, lastSerial, writes ? 1 : 0), 'epoll_ctl');
  watchers[fd] = watcher;
  serials[fd] = lastSerial;
  if (watching++ === 0) calls.keepRunning(1);
  socketOpened();
}

/** For one that is watched without. Returns as a system call does. */
export function watchWrites({ fd }: Watcher): number {
  return calls.watch(fd, serials[fd] as number, 1);
}

/** Harmless when repeated. */
export function closeWatched(watcher: Watcher, reset = false): void {
  if (watchers[watcher.fd] !== watcher) return;
  watchers[watcher.fd] = undefined;
  calls.close(watcher.fd, reset ? 1 : 0);
  if (--watching === 0) calls.keepRunning(0);
  socketClosed();
}

function giveTurns(): void {
  const due = waiting;
  waiting = [];
  for (const watcher of due) {
    watcher.awaitsTurn = false;
    if (watchers[watcher.fd] === watcher) notify(watcher, 0, due.length > 1);
  }
  closeOutbox();
}

/** Calls `onEvents` with no flags, once the other sockets have had their turn. */
export function askForTurn(watcher: Watcher): void {
  if (watcher.awaitsTurn) return;
  watcher.awaitsTurn = true;
  if (waiting.push(watcher) === 1) setImmediate(giveTurns);
}

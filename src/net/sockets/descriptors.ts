// Counts our sockets against the process's limit, so that room is made before the kernel has to refuse anyone.
import { readFileSync } from 'node:fs';

/** Left for the runtime's own descriptors, for files, and for sockets that are still closing. */
const RESERVE = 64;
const LIMIT_WHERE_UNKNOWN = 10_240;

function readLimit(): number {
  try {
    return Number(/^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? Infinity);
  } catch {
    return LIMIT_WHERE_UNKNOWN;
  }
}

const limit = readLimit();
/** How many sockets may be open at once. */
export const SOCKET_BUDGET = Math.max(limit - RESERVE, limit / 2);
const shedders = new Set<() => boolean>();
/** The limit is the process's, so each thread has a place here for its own count. */
let counts: Int32Array = new Int32Array(1);
let own = 0;

export function countSocketsIn(shared: Int32Array, place: number): void {
  shared[place] = counts[own] as number;
  [counts, own] = [shared, place];
}

/** `shed` closes one expendable socket and returns true, or has none. Returns the way to withdraw it. */
export function onShortage(shed: () => boolean): () => void {
  shedders.add(shed);
  return () => shedders.delete(shed);
}

export function shedOne(): boolean {
  for (const shed of shedders) if (shed()) return true;
  return false;
}

export function socketOpened(): void {
  (counts[own] as number)++;
  if (openSockets() > SOCKET_BUDGET) shedOne();
}

export function socketClosed(): void {
  (counts[own] as number)--;
}

export function openSockets(): number {
  let open = 0;
  for (let place = 0; place < counts.length; place++) open += counts[place] as number;
  return open;
}

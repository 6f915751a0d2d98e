import { networkInterfaces } from 'node:os';
import { isLoopback } from './ip.ts';

/** Listing them takes long on a router with many interfaces, and datagrams may ask. */
const KEPT_MS = 1000;

let addresses = new Set<string>();
let listedAt = -Infinity;

export function isOfThisMachine(host: string, keptMs = KEPT_MS): boolean {
  if (isLoopback(host)) return true;
  if (performance.now() - listedAt >= keptMs) {
    listedAt = performance.now();
    try {
      addresses = new Set(Object.values(networkInterfaces()).flatMap((all = []) => all.map(({ address }) => address)));
    } catch {
      // Some sandboxes forbid it, and it needs a free descriptor.
    }
  }
  return addresses.has(host);
}

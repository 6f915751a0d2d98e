// Which local program a client is.
import { whyUnreadable } from '../../base/files.ts';
import type { Address } from '../../net/address.ts';
import type { Origin } from '../../net/inbound.ts';
import { isOfThisMachine } from '../../net/own-addresses.ts';
import { findHolders, type Program } from './processes.ts';
import { inodesIn, readTable, type SocketQuery } from './sockets.ts';

const MAX_WAITING = 4096;
/** A UDP mapping outlives its socket, so after this silence the port may be another program's. */
const SILENCE_MS = 2000;

/** With neither, the client is on another machine. */
export interface Finding {
  readonly program?: Program;
  /** Why nobody can tell. */
  readonly doubt?: string;
}

interface Search {
  /** The first that finds a socket counts. */
  readonly queries: readonly SocketQuery[];
  readonly resolve: (finding: Finding) => void;
}

function judge(holders: readonly (Program | undefined)[]): Finding {
  const [program] = holders;
  if (holders.length === 0) return { doubt: "the program's socket has closed" };
  if (holders.includes(undefined))
    return { doubt: "the program has ended, or is another user's and winnow is not root" };
  return holders.every((one) => one?.path === program?.path)
    ? { program }
    : { doubt: 'several programs share the port' };
}

async function findAll(searches: readonly Search[]): Promise<Finding[]> {
  const inodes = searches.map((): string[] => []);
  // A table that changes while it is read can leave a row out, so each gets a second reading.
  for (const network of ['udp', 'tcp', 'udp', 'tcp'] as const) {
    let table: string | undefined;
    for (const [index, { queries }] of searches.entries()) {
      const query = queries.find((one) => one.network === network);
      if (!query || inodes[index]?.length) continue;
      table ??= await readTable(network);
      inodes[index] = inodesIn(table, query);
    }
  }
  const holders = await findHolders(inodes.flat());
  return inodes.map((own) => judge(own.map((inode) => holders.get(inode))));
}

export class ProgramFinder {
  private readonly known = new WeakMap<Origin, { finding: Finding | Promise<Finding>; askedAt: number }>();
  private readonly waiting: Search[] = [];
  private isSearching = false;

  /** Looks once for each `origin` object. Never throws or rejects. */
  find(origin: Origin, target: Address, network: 'tcp' | 'udp'): Finding | Promise<Finding> {
    if (origin.program !== undefined) return origin.program ? { program: { path: origin.program } } : {};
    const now = performance.now();
    const last = this.known.get(origin);
    if (last && (network === 'tcp' || last.finding instanceof Promise || now - last.askedAt < SILENCE_MS)) {
      last.askedAt = now;
      return last.finding;
    }
    const entry = { finding: this.search(origin, target, network), askedAt: now };
    this.known.set(origin, entry);
    if (entry.finding instanceof Promise) {
      entry.finding.then((finding) => Object.assign(entry, { finding, askedAt: performance.now() }));
    }
    return entry.finding;
  }

  private search({ source, local }: Origin, target: Address, network: 'tcp' | 'udp'): Finding | Promise<Finding> {
    // A kept list could lack the address of a device that has just come up.
    if (!isOfThisMachine(source.host) && !isOfThisMachine(source.host, 0)) return {};
    if (this.waiting.length >= MAX_WAITING) return { doubt: 'too many clients wait for their program to be found' };
    const queries = [{ network, source, peer: local ?? target }];
    // Datagrams may come inside the client's connection.
    if (network === 'udp' && local) queries.push({ network: 'tcp', source, peer: local });
    return new Promise((resolve) => {
      this.waiting.push({ queries, resolve });
      if (!this.isSearching) this.work();
    });
  }

  /** All who come during one pass over /proc share the next. */
  private async work(): Promise<void> {
    this.isSearching = true;
    while (this.waiting.length > 0) {
      const searches = this.waiting.splice(0);
      const findings = await findAll(searches).catch((error) =>
        searches.map(() => ({ doubt: `cannot read /proc: ${whyUnreadable(error)}` })),
      );
      for (const [index, { resolve }] of searches.entries()) resolve(findings[index] as Finding);
    }
    this.isSearching = false;
  }
}

// Searches through many keys run here, a slice in each turn of the loop, so that junk cannot hold up anybody who is known.
import { networkOf } from '../../net/ip.ts';

/** Each call of `next` is one slice. */
export type Slices<T> = Iterator<void, T | undefined, void>;

export interface Search<T> {
  readonly slices: Slices<T>;
  /** The memory that its message takes while it waits. */
  readonly heldBytes: number;
  isAbandoned(): boolean;
  /** Called once, and must not throw. `isShed`: there was no room for it, and no key was tried. */
  finish(result: T | undefined, isShed: boolean): void;
}

/** One read can be hundreds of KiB, so messages above the first size share the second in each line. */
const BULKY_BYTES = 16 * 1024;
const MAX_BULK_BYTES = 16 * 1024 * 1024;

const bulkOf = ({ heldBytes }: Search<unknown>): number => (heldBytes > BULKY_BYTES ? heldBytes : 0);

/** The searches of one kind. Sources take turns, a whole search each, and the one with most waiting is shed first. */
class Line {
  private readonly capacity: number;
  /** In the order of their turns. No list is empty. */
  private readonly bySource = new Map<string, Search<unknown>[]>();
  private waiting = 0;
  private bulk = 0;
  private current: Search<unknown> | undefined;

  constructor(capacity: number) {
    this.capacity = capacity;
  }

  get isIdle(): boolean {
    return !this.current && this.waiting === 0;
  }

  add(source: string, search: Search<unknown>): void {
    const own = this.bySource.get(source) ?? [];
    const fits = this.bulk + bulkOf(search) <= MAX_BULK_BYTES;
    if (!fits || (this.waiting === this.capacity && !this.shedAbove(own.length + 1))) {
      search.finish(undefined, true);
      return;
    }
    this.waiting++;
    this.bulk += bulkOf(search);
    own.push(search);
    this.bySource.set(source, own);
  }

  /** Only while it is not idle. */
  advance(): void {
    this.current ??= this.takeNext();
    const search = this.current;
    const step = search.isAbandoned() ? undefined : search.slices.next();
    if (step && !step.done) return;
    this.current = undefined;
    search.finish(step?.value, false);
  }

  private takeNext(): Search<unknown> {
    const [source, searches] = this.bySource.entries().next().value as [string, Search<unknown>[]];
    this.bySource.delete(source);
    if (searches.length > 1) this.bySource.set(source, searches);
    return this.release(searches.shift() as Search<unknown>);
  }

  private release(search: Search<unknown>): Search<unknown> {
    this.waiting--;
    this.bulk -= bulkOf(search);
    return search;
  }

  /** Sheds the newest search of the longest list, if that has more than `length`. */
  private shedAbove(length: number): boolean {
    // What the others have, beyond one each, is all that any can be ahead by.
    if (this.waiting - this.bySource.size < length) return false;
    let longest: Search<unknown>[] | undefined;
    for (const searches of this.bySource.values()) {
      if (searches.length > (longest?.length ?? length)) longest = searches;
    }
    if (longest) this.release(longest.pop() as Search<unknown>).finish(undefined, true);
    return longest !== undefined;
  }
}

export const MAX_WAITING = { tcp: 1024, udp: 256 } as const;
const TURN_MS = 0.25;

// The source of a datagram can be forged, so datagrams never take a stream's place, nor strangers that of the known.
const lines = {
  tcp: { known: new Line(MAX_WAITING.tcp), stranger: new Line(MAX_WAITING.tcp) },
  udp: { known: new Line(MAX_WAITING.udp), stranger: new Line(MAX_WAITING.udp) },
};
/** The lines that have work, in the order of their turns. A turn is due whenever there are any. */
const busy: Line[] = [];

function takeTurn(): void {
  const end = performance.now() + TURN_MS;
  do {
    const line = busy[0] as Line;
    line.advance();
    busy.shift();
    if (!line.isIdle) busy.push(line);
  } while (busy.length > 0 && performance.now() < end);
  if (busy.length > 0) setImmediate(takeTurn);
}

/** The budget is the thread's, whatever the number of ports. */
export function queueSearch<T>(network: 'tcp' | 'udp', host: string, isKnown: boolean, search: Search<T>): void {
  const line = lines[network][isKnown ? 'known' : 'stranger'];
  line.add(networkOf(host), search);
  if (line.isIdle || busy.includes(line)) return;
  if (busy.push(line) === 1) setImmediate(takeTurn);
}

// Searches through many keys run here, a slice in each turn of the loop, so that junk cannot hold up anybody who is known.
import { networkOf } from '../../net/ip.ts';

/** Each call of `next` is one slice. */
export type Slices<T> = Iterator<void, T | undefined, void>;

export interface Search<T> {
  readonly slices: Slices<T>;
  isAbandoned(): boolean;
  /** Called once, and must not throw. `isShed`: there was no room for it, and no key was tried. */
  finish(result: T | undefined, isShed: boolean): void;
}

/** The searches of one kind. Sources take turns, a whole search each, and the one with most waiting is shed first. */
class Line {
  private readonly capacity: number;
  /** In the order of their turns. No list is empty. */
  private readonly bySource = new Map<string, Search<unknown>[]>();
  private waiting = 0;
  private current: Search<unknown> | undefined;

  constructor(capacity: number) {
    this.capacity = capacity;
  }

  get isIdle(): boolean {
    return !this.current && this.waiting === 0;
  }

  add(source: string, search: Search<unknown>): void {
    const own = this.bySource.get(source) ?? [];
    if (this.waiting < this.capacity) this.waiting++;
    else {
      const longest = this.longerThan(own.length + 1);
      (longest?.pop() ?? search).finish(undefined, true);
      if (!longest) return;
    }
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
    this.waiting--;
    return searches.shift() as Search<unknown>;
  }

  /** The longest list, if it has more than `length`. */
  private longerThan(length: number): Search<unknown>[] | undefined {
    // What the others have, beyond one each, is all that any can be ahead by.
    if (this.waiting - this.bySource.size < length) return undefined;
    let longest: Search<unknown>[] | undefined;
    for (const searches of this.bySource.values()) {
      if (searches.length > (longest?.length ?? length)) longest = searches;
    }
    return longest;
  }
}

/** A waiting stream holds one read, and a waiting datagram its copy. */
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
  if (busy.length === 0) setImmediate(takeTurn);
  if (!busy.includes(line)) busy.push(line);
  line.add(networkOf(host), search);
}

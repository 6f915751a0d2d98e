// One snapshot from those of several threads.
import type { Labelled } from '../../base/tallies.ts';
import { NOWHERE } from '../../base/tallies.ts';
import { Tally, type Totals } from '../../base/tally.ts';
import type { Snapshot } from '../metrics/snapshot.ts';

const MOST_RECENT_PROBES = 200;

/** Adds the numbers, however deep. Whatever else both have is the same. */
function sum<T>(a: T, b: T): T {
  if (typeof a === 'number') return (a + ((b as number | undefined) ?? 0)) as T;
  if (typeof a !== 'object' || !b) return a ?? b;
  const both = (Array.isArray(a) ? [...a] : { ...a }) as T;
  for (const name of Object.keys(b as object) as (keyof T)[])
    both[name] = name === 'bounds' ? b[name] : sum(both[name], b[name]);
  return both;
}

function joined<T>(lists: readonly (readonly T[])[], nameOf: (item: T) => string): T[] {
  const named = new Map<string, T>();
  for (const item of lists.flat()) {
    const name = nameOf(item);
    const known = named.get(name);
    named.set(name, known ? sum(known, item) : item);
  }
  return [...named.values()];
}

const byKeyAndPlace = ({ key, place }: Totals): string => JSON.stringify([key, place]);
const byLabels = ({ labels }: Labelled): string => JSON.stringify(labels);

/** What describes the config is the first one's. */
export function gather(first: Snapshot, others: readonly Snapshot[]): Snapshot {
  const all = [first, ...others];
  const each = <Name extends keyof Snapshot>(name: Name): Snapshot[Name][] => all.map((snapshot) => snapshot[name]);
  return {
    ...first,
    totals: joined(each('totals'), byKeyAndPlace),
    searches: joined(each('searches'), byLabels),
    probes: joined(each('probes'), byLabels),
    durations: joined(each('durations'), byLabels),
    recentProbes: each('recentProbes')
      .flat()
      .sort((a, b) => a.time - b.time)
      .slice(-MOST_RECENT_PROBES),
    events: each('events').reduce(sum),
    mappingsAdded: each('mappingsAdded').reduce(sum),
    mappingsRemoved: each('mappingsRemoved').reduce(sum),
    sessions: each('sessions').reduce(sum),
    links: each('links').reduce(sum),
  };
}

/** The last snapshot of a thread that has died, with all that was open in it closed. */
export function closed(last: Snapshot): Snapshot {
  let open = 0;
  for (const totals of last.totals) open += totals.opened - Object.values(totals.closed).reduce(sum, 0);
  const cut = { ...new Tally('', NOWHERE).totals(), closed: { ERR_RELAY_CLIENT: open } };
  return { ...last, totals: [...last.totals, cut], mappingsRemoved: last.mappingsAdded, sessions: 0, links: 0 };
}

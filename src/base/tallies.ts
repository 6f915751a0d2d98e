// All that an engine measures of its clients. Nothing here knows a destination, and no address leaves it.
import { type Histogram, newHistogram, observe } from './histogram.ts';
import { type Place, type Status, Tally, type Totals } from './tally.ts';

const MOST_TALLIES = 50_000;
/** Once the tallies are that many, this stands for every further pair of key and place. */
const OTHER_KEYS = '(other)';
const MOST_PROBED_PORTS = 1024;
const MOST_RECENT_PROBES = 200;

// Outline's.
const SEARCH_MS = [0.1, 1, 10, 100, 1000];
const PROBE_BYTES = [0, 49, 50, 51, 73, 91];
const DURATION_MS = [100, 1000, 60_000, 3_600_000, 86_400_000, 604_800_000];

export const NOWHERE: Place = { location: '', asn: '', asorg: '' };

export interface Probe {
  readonly time: number;
  readonly port: number;
  readonly bytes: number;
  readonly status: Status;
}

export interface Labelled {
  readonly labels: Readonly<Record<string, string>>;
  readonly histogram: Histogram;
}

/** Plain data. Those of several engines are summed by joining the lists and adding the numbers. */
export interface Measures {
  readonly totals: readonly Totals[];
  readonly searches: readonly Labelled[];
  readonly probes: readonly Labelled[];
  readonly durations: readonly Labelled[];
  /** The oldest first. */
  readonly recentProbes: readonly Probe[];
  readonly mappingsAdded: number;
  readonly mappingsRemoved: number;
  readonly sessions: number;
  readonly links: number;
}

const newSearches = (): Record<'found' | 'missed', Histogram> => ({
  found: newHistogram(SEARCH_MS),
  missed: newHistogram(SEARCH_MS),
});

export class Tallies {
  /** Gives one object for each place. */
  locate: ((host: string) => Place) | undefined;
  /** Reading the clock twice for each datagram is worth it only when somebody scrapes. */
  timesSearches = false;
  mappingsAdded = 0;
  mappingsRemoved = 0;
  /** Open now. */
  sessions = 0;
  links = 0;
  private readonly byPlace = new Map<Place, Map<string, Tally>>();
  private size = 0;
  private readonly overflow = new Tally(OTHER_KEYS, NOWHERE);
  private readonly searches = { tcp: newSearches(), udp: newSearches() };
  private readonly probes = new Map<string, Labelled>();
  private readonly durations = new Map<Status, Histogram>();
  private readonly recentProbes: Probe[] = [];

  /** To be asked once for a connection or a mapping, and kept. */
  of(key: string | undefined, host: string): Tally {
    const place = this.locate?.(host) ?? NOWHERE;
    const byKey = this.byPlace.get(place);
    let tally = byKey?.get(key ?? '');
    if (tally) return tally;
    if (this.size >= MOST_TALLIES) return this.overflow;
    this.size++;
    tally = new Tally(key ?? '', place);
    this.byPlace.set(place, (byKey ?? new Map()).set(tally.key, tally));
    return tally;
  }

  /** For a datagram that reaches no mapping. */
  refuseDatagram(key: string | undefined, host: string, bytes: number, status: Status): void {
    const tally = this.of(key, host);
    tally.udp.client.received += bytes;
    tally.drop(status);
  }

  /** The time, for a search that is to be measured. */
  searchClock(): number {
    return this.timesSearches ? performance.now() : 0;
  }

  noteSearch(network: 'tcp' | 'udp', isFound: boolean, ms: number): void {
    if (!this.timesSearches) return;
    const searches = network === 'tcp' ? this.searches.tcp : this.searches.udp;
    observe(isFound ? searches.found : searches.missed, ms);
  }

  noteClose(tally: Tally, status: Status, ms: number): void {
    tally.closed[status] = (tally.closed[status] ?? 0) + 1;
    let histogram = this.durations.get(status);
    if (!histogram) {
      histogram = newHistogram(DURATION_MS);
      this.durations.set(status, histogram);
    }
    observe(histogram, ms);
  }

  /** `listener` is our own address. */
  noteProbe(probe: Probe, listener: string, error: 'eof' | 'timeout' | 'other'): void {
    const { status } = probe;
    const isKept = this.probes.size < MOST_PROBED_PORTS || this.probes.has(`${listener} ${status} ${error}`);
    const port = isKept ? listener : '';
    const id = `${port} ${status} ${error}`;
    const series = this.probes.get(id) ?? { labels: { port, status, error }, histogram: newHistogram(PROBE_BYTES) };
    this.probes.set(id, series);
    observe(series.histogram, probe.bytes);
    if (this.recentProbes.push(probe) > MOST_RECENT_PROBES) this.recentProbes.shift();
  }

  measures(): Measures {
    const { mappingsAdded, mappingsRemoved, sessions, links } = this;
    const tallies = [...this.byPlace.values()].flatMap((byKey) => [...byKey.values()]);
    if (this.size >= MOST_TALLIES) tallies.push(this.overflow);
    const searches = Object.entries(this.searches).flatMap(([proto, { found, missed }]) => [
      { labels: { proto, found_key: 'true' }, histogram: found },
      { labels: { proto, found_key: 'false' }, histogram: missed },
    ]);
    const durations = Array.from(this.durations, ([status, histogram]) => ({ labels: { status }, histogram }));
    return {
      totals: tallies.map((tally) => tally.totals()),
      ...structuredClone({ searches, durations, probes: [...this.probes.values()] }),
      recentProbes: [...this.recentProbes],
      mappingsAdded,
      mappingsRemoved,
      sessions,
      links,
    };
  }
}

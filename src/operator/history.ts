// What keys and places have done lately, by the hour for a day and by the day for a month. It is kept in memory.
import type { Place, Totals } from '../base/tally.ts';

const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;
const KEPT_MS = 31 * DAY_MS;
/** Rates over less than this would be noise. */
const SHORTEST_STEP_MS = 1000;

/** `time` is in milliseconds since 1970. */
export interface Reading {
  readonly value: number;
  readonly time: number;
}

export interface Activity {
  tunnelMs: number;
  bytes: number;
  lastTraffic: number | undefined;
  peakDevices: Reading;
}

export interface Period {
  start: number;
  end: number;
  readonly keys: Map<string, Activity>;
  readonly places: Map<Place, Activity>;
  /** Bytes a second. */
  peak: Reading;
}

/** As Outline counts usage: to the targets, and to the client. */
const bytesOf = ({ tcp, udp }: Totals): number => tcp.target.sent + tcp.client.sent + udp.target.sent + udp.client.sent;

const higher = (a: Reading, b: Reading): Reading => (b.value > a.value ? b : a);

function newPeriod(start: number, end: number): Period {
  return { start, end, keys: new Map(), places: new Map(), peak: { value: 0, time: end } };
}

function add<Name>(all: Map<Name, Activity>, name: Name, later: Activity): void {
  const known = all.get(name);
  if (!known) all.set(name, { ...later });
  else {
    known.tunnelMs += later.tunnelMs;
    known.bytes += later.bytes;
    known.lastTraffic = later.lastTraffic ?? known.lastTraffic;
    known.peakDevices = higher(known.peakDevices, later.peakDevices);
  }
}

function extend(period: Period, later: Period): Period {
  period.end = later.end;
  period.peak = higher(period.peak, later.peak);
  for (const [key, activity] of later.keys) add(period.keys, key, activity);
  for (const [place, activity] of later.places) add(period.places, place, activity);
  return period;
}

/** Joins the neighbours that lie in one hour, or in one day if they are older than a day. */
function coarsened(periods: readonly Period[], now: number): Period[] {
  const kept: Period[] = [];
  for (const period of periods.filter(({ end }) => now - end < KEPT_MS)) {
    const last = kept.at(-1);
    const unit = now - period.end > DAY_MS ? DAY_MS : HOUR_MS;
    if (last && Math.floor(last.start / unit) === Math.floor(period.start / unit)) extend(last, period);
    else kept.push(period);
  }
  return kept;
}

export class History {
  /** Bytes a second, in the latest step. */
  current: Reading;
  private periods: Period[] = [];
  private seen = new Map<string, { tunnelMs: number; bytes: number }>();
  /** One object for each place, whichever snapshot it came in. */
  private readonly places = new Map<string, Place>();

  constructor(now: number) {
    this.current = { value: 0, time: now };
  }

  /** Records what has changed since the last call. */
  record(totals: readonly Totals[], now: number): void {
    const step = newPeriod(this.current.time, now);
    const stepMs = Math.max(now - step.start, SHORTEST_STEP_MS);
    const sums: History['seen'] = new Map();
    let all = 0;
    const named = new Map<string, Totals>();
    for (const each of totals) {
      if (each.key === '') continue;
      const id = `${each.place.location} ${each.place.asn} ${each.key}`;
      const { tunnelMs = 0, bytes = 0 } = sums.get(id) ?? {};
      sums.set(id, { tunnelMs: tunnelMs + each.tunnelMs, bytes: bytes + bytesOf(each) });
      named.set(id, each);
    }
    for (const [id, sum] of sums) {
      const before = this.seen.get(id);
      const [tunnelMs, bytes] = [sum.tunnelMs - (before?.tunnelMs ?? 0), sum.bytes - (before?.bytes ?? 0)];
      if (tunnelMs === 0 && bytes === 0) continue;
      const { key, place } = named.get(id) as Totals;
      const activity = { tunnelMs, bytes, lastTraffic: bytes > 0 ? now : undefined, peakDevices: step.peak };
      add(step.keys, key, activity);
      add(step.places, this.canonical(place), activity);
      all += bytes;
    }
    for (const activity of step.keys.values()) {
      // The mean number of addresses, rounded up, with some room for the two clocks to differ.
      activity.peakDevices = { value: Math.max(1, Math.ceil(activity.tunnelMs / stepMs - 0.05)), time: now };
    }
    this.seen = sums;
    this.current = { value: Math.round((1000 * all) / stepMs), time: now };
    step.peak = this.current;
    this.periods = coarsened([...this.periods, step], now);
  }

  /** With the whole of the hour or day in which `start` lies. */
  since(start: number): Period {
    return this.periods.filter(({ end }) => end > start).reduce(extend, newPeriod(start, this.current.time));
  }

  private canonical(place: Place): Place {
    const id = `${place.location} ${place.asn}`;
    if (!this.places.has(id)) this.places.set(id, place);
    return this.places.get(id) as Place;
  }
}

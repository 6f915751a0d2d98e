// What the panel and the management API show of a running engine. Times are in milliseconds since 1970.
import type { Probe } from '../base/tallies.ts';
import type { Snapshot } from '../engine/metrics/snapshot.ts';
import { type Activity, History, type Reading } from './history.ts';

const SAMPLE_MS = 60_000;

export interface Live {
  readonly time: number;
  /** Bytes of payload and padding since the start. */
  readonly up: number;
  readonly down: number;
  /** Open now. */
  readonly connections: number;
  readonly mappings: number;
}

export interface Probes {
  readonly total: number;
  readonly byStatus: Record<string, number>;
  /** The newest first. */
  readonly recent: Probe[];
}

interface Use {
  readonly tunnelTime: { readonly seconds: number };
  readonly dataTransferred: { readonly bytes: number };
}

/** In the shape of Outline's `/experimental/server/metrics`, and so with timestamps in seconds. */
export interface OutlineMetrics {
  readonly server: Use & {
    /** Bytes a second. */
    readonly bandwidth: Record<'current' | 'peak', { data: { bytes: number }; timestamp: number }>;
    readonly locations: (Use & { location: string | null; asn: number | null; asOrg: string | null })[];
  };
  readonly accessKeys: (Use & {
    readonly accessKeyId: string;
    readonly connection: { lastTrafficSeen: number | null; peakDeviceCount: { data: number; timestamp: number } };
  })[];
}

export interface Monitor {
  live(): Promise<Live>;
  probes(): Promise<Probes>;
  /** Of the last `sinceMs` milliseconds, as far as this process has seen them. */
  outline(sinceMs: number): Promise<OutlineMetrics>;
  close(): void;
}

const seconds = (ms: number): number => Math.round(ms / 1000);
const sum = (numbers: readonly number[]): number => numbers.reduce((total, each) => total + each, 0);

function useOf(all: readonly Activity[]): Use {
  return {
    tunnelTime: { seconds: sum(all.map(({ tunnelMs }) => tunnelMs)) / 1000 },
    dataTransferred: { bytes: sum(all.map(({ bytes }) => bytes)) },
  };
}

function outlineOf(history: History, start: number): OutlineMetrics {
  const { keys, places, peak } = history.since(start);
  const rate = ({ value, time }: Reading) => ({ data: { bytes: value }, timestamp: seconds(time) });
  return {
    server: {
      ...useOf([...keys.values()]),
      bandwidth: { current: rate(history.current), peak: rate(peak) },
      locations: Array.from(places, ([{ location, asn, asorg }, activity]) => ({
        location: location || null,
        asn: Number(asn) || null,
        asOrg: asorg || null,
        ...useOf([activity]),
      })),
    },
    accessKeys: Array.from(keys, ([accessKeyId, activity]) => ({
      accessKeyId,
      ...useOf([activity]),
      connection: {
        lastTrafficSeen: activity.lastTraffic === undefined ? null : seconds(activity.lastTraffic),
        peakDeviceCount: { data: activity.peakDevices.value, timestamp: seconds(activity.peakDevices.time) },
      },
    })),
  };
}

export function createMonitor(engine: { measure(): Promise<Snapshot> }): Monitor {
  const history = new History(Date.now());
  const sample = async (): Promise<void> => history.record((await engine.measure()).totals, Date.now());
  const timer = setInterval(sample, SAMPLE_MS).unref();
  return {
    async live() {
      const { totals, mappingsAdded, mappingsRemoved } = await engine.measure();
      return {
        time: Date.now(),
        up: sum(totals.map(({ tcp, udp, padding }) => tcp.target.sent + udp.target.sent + padding.received)),
        down: sum(totals.map(({ tcp, udp, padding }) => tcp.target.received + udp.target.received + padding.sent)),
        connections: sum(totals.map(({ opened, closed }) => opened - sum(Object.values(closed)))),
        mappings: mappingsAdded - mappingsRemoved,
      };
    },
    async probes() {
      const { probes, recentProbes } = await engine.measure();
      const byStatus: Record<string, number> = {};
      for (const { labels, histogram } of probes) {
        const status = labels.status as string;
        byStatus[status] = (byStatus[status] ?? 0) + sum(histogram.counts);
      }
      return { total: sum(Object.values(byStatus)), byStatus, recent: recentProbes.toReversed() };
    },
    async outline(sinceMs) {
      await sample();
      return outlineOf(history, Date.now() - sinceMs);
    },
    close: () => clearInterval(timer),
  };
}

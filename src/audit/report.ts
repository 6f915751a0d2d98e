// What an audit finds. This is also the output of `--json`. Shares run from 0 to 1.
import type { FirstFlightResult } from './exemptions.ts';
import type { ProbeResult } from './probes.ts';

export interface Packet {
  /** Milliseconds since the trace began. */
  readonly time: number;
  /** Of the TCP or UDP payload. */
  readonly size: number;
  /** `up` is from the client to the server. */
  readonly direction: 'up' | 'down';
}

/** What an observer saw of one visit, in order of time. */
export interface Trace {
  readonly label: string;
  readonly packets: readonly Packet[];
}

export interface Score {
  readonly accuracy: number;
  /** Wilson's, at 95%. */
  readonly interval: readonly [low: number, high: number];
  readonly chance: number;
  readonly trials: number;
  readonly labels: readonly string[];
  /** Counts, as `confusion[truth][guess]`, in the order of `labels`. */
  readonly confusion: readonly (readonly number[])[];
}

export interface Cost {
  /** Bytes on the wire for each byte that the browser and the site exchanged, less one: 0.5 is 50% more. */
  readonly overhead: number;
  /** The median time to load a page. */
  readonly loadMs: number;
  /** That, less the control's. */
  readonly addedDelayMs: number;
}

export interface Leak {
  /** What the better classifier's guess tells about the page. It is a lower bound on the leak. */
  readonly measuredBits: number;
  /** The stated bound: log2 K, each way. */
  readonly boundBitsPerEpoch: number;
  readonly epochMs: number;
  /** The report's window, and the time that the rate takes to come down. */
  readonly windowMs: number;
  /** The bound over that window, both ways together. */
  readonly boundBits: number;
  /** All that there is to learn: log2 of the number of pages. */
  readonly pageBits: number;
}

/** Packets of each size, ascending by size. With over 64 different sizes, each is rounded up to one of 64 steps. */
export type SizeCounts = readonly { readonly size: number; readonly count: number }[];

export interface Volume {
  readonly binMs: number;
  /** Bytes in each bin, as the mean of a page's visits. */
  readonly pages: readonly { readonly label: string; readonly up: number[]; readonly down: number[] }[];
}

export interface ShapeResult {
  /** `none` for the control, else as given to `--shape`, or the name of a folder of captures. */
  readonly name: string;
  /** What sent the cells of a paced shape. */
  readonly pacing?: 'thread' | 'event loop';
  /** How often the page was named from sizes and volume. */
  readonly bySize: Score;
  /** The same, with timing features too. */
  readonly withTiming: Score;
  /** How often a connection with TLS inside was told from one without. Absent for captures, as `cost` is. */
  readonly innerTls?: Score;
  readonly cost?: Cost;
  /** For `adaptive`. */
  readonly leak?: Leak;
  readonly sizes: { readonly up: SizeCounts; readonly down: SizeCounts };
  readonly volume: Volume;
}

/** `wss` is a WebSocket in TLS. */
export type AuditedCarrier = 'tcp' | 'tls' | 'ws' | 'wss';

export interface Report {
  readonly source: 'loopback' | 'captures';
  /** ISO 8601. */
  readonly date: string;
  /** Absent for captures. */
  readonly setup?: {
    readonly dataPath: 'native' | 'portable';
    readonly carrier: AuditedCarrier;
    readonly method: string;
    readonly roundTripMs: number;
    readonly timestamps: 'kernel' | 'process';
  };
  readonly pages: readonly string[];
  readonly visitsPerPage: number;
  readonly windowMs: number;
  /** Whether the control scored above 90%. If not, no other score means anything. */
  readonly valid: boolean;
  /** The control comes first. */
  readonly shapes: readonly ShapeResult[];
  readonly firstFlights?: FirstFlightResult;
  /** Absent for captures. */
  readonly probes?: ProbeResult;
  /** What this audit cannot show, a sentence or two each. */
  readonly limits: readonly string[];
}

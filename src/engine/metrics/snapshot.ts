import type { Measures } from '../../base/tallies.ts';

/** The name of the listener among an engine's inbounds. */
export const METRICS = 'metrics';

/** Plain data, which can cross to another thread. */
export interface Snapshot extends Measures {
  /** The engine's counters. */
  readonly events: Readonly<Record<string, number>>;
  /** These two describe the config, and so are not summed over threads. */
  readonly keys: number;
  readonly ports: number;
}

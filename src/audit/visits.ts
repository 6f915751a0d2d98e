// Visits through one tunnel, one after another, each watched for the same time.
import { setTimeout as sleep } from 'node:timers/promises';
import { shuffled } from './chance.ts';
import { windowOf } from './packets.ts';
import { now } from './polled-sockets.ts';
import { ROUND_TRIP_MS } from './recorder.ts';
import type { Packet, Trace } from './report.ts';
import type { Browser, Plan } from './workload.ts';

export interface Visit {
  readonly label: string;
  /** Milliseconds since 1970. It ends when the next may start. */
  readonly start: number;
  readonly end: number;
  readonly loadMs: number;
  readonly payloadBytes: number;
}

export interface Pace {
  readonly windowMs: number;
  /** The least quiet time after a page has loaded. */
  readonly restMs: number;
  onVisit(): void;
}

/** In a new order each time, so that neither a drift of the machine nor another tunnel's load goes with a label. */
export function schedule(labels: readonly string[], each: number, plan: (label: string) => Plan): Plan[] {
  return shuffled(
    labels.flatMap((label) => Array.from({ length: each }, () => plan(label))),
    Math.random,
  );
}

/** Takes from `plans` until none is left, so that several browsers can share them. */
export async function visitAll(browser: Browser, plans: Plan[], { windowMs, restMs, onVisit }: Pace): Promise<Visit[]> {
  const visits: Visit[] = [];
  for (let plan = plans.pop(); plan; plan = plans.pop()) {
    const start = now();
    const payloadBytes = await browser.load(plan);
    const loadMs = now() - start;
    await sleep(Math.max(windowMs - loadMs + 2, restMs + ROUND_TRIP_MS));
    visits.push({ label: plan.label, start, end: now(), loadMs, payloadBytes });
    onVisit();
  }
  return visits;
}

export function tracesOf(visits: readonly Visit[], packets: readonly Packet[], windowMs: number): Trace[] {
  return visits.map(({ label, start }) => ({ label, packets: windowOf(packets, start, windowMs) }));
}

import { Tallies } from './tallies.ts';

/** Events that are too frequent to log, counted by name. Names are constants, which bounds the table. */
export class Counters {
  /** What is counted for every client, and so cannot go by name. */
  readonly tallies = new Tallies();
  private readonly counts = new Map<string, number>();

  add(name: string): void {
    this.counts.set(name, this.get(name) + 1);
  }

  get(name: string): number {
    return this.counts.get(name) ?? 0;
  }

  snapshot(): Record<string, number> {
    return Object.fromEntries(this.counts);
  }
}

import { randomInt } from 'node:crypto';

/** A real reply as its handler made it, before it was padded and held back. */
export interface Sample {
  readonly status: number;
  readonly ms: number;
  readonly headBytes: number;
  readonly bodyBytes: number;
}

/** The last `capacity` real replies. */
export class Tracker {
  private readonly samples: Sample[] = [];
  private readonly capacity: number;

  constructor(capacity: number) {
    this.capacity = capacity;
  }

  record(sample: Sample): void {
    if (this.samples.push(sample) > this.capacity) this.samples.shift();
  }

  /** One whole reply: a mean would be a size that no real one has. */
  draw(): Sample | undefined {
    return this.samples.length > 0 ? this.samples[randomInt(this.samples.length)] : undefined;
  }

  get slowestMs(): number {
    return this.samples.reduce((most, { ms }) => Math.max(most, ms), 0);
  }

  get largestBytes(): number {
    return this.samples.reduce((most, { headBytes, bodyBytes }) => Math.max(most, headBytes + bodyBytes), 0);
  }
}

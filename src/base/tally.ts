// What the clients of one key in one place have done. The data path holds on to a tally and adds to its numbers.

/** Outline's statuses, and ERR_BLOCKED for what a rule or a limit refuses. */
export const STATUSES = [
  'OK',
  'ERR_CIPHER',
  'ERR_REPLAY_CLIENT',
  'ERR_REPLAY_SERVER',
  'ERR_READ_ADDRESS',
  'ERR_ADDRESS_INVALID',
  'ERR_ADDRESS_PRIVATE',
  'ERR_BLOCKED',
  'ERR_CONNECT',
  'ERR_RELAY_CLIENT',
  'ERR_RELAY_TARGET',
  'ERR_WRITE',
] as const;
export type Status = (typeof STATUSES)[number];
export type ByStatus = Partial<Record<Status, number>>;

/** Bytes, as we see them. */
export interface Volume {
  received: number;
  sent: number;
}

/** Where clients are. All empty without a database. */
export interface Place {
  readonly location: string;
  readonly asn: string;
  readonly asorg: string;
}

/** `client` is what crosses the wire, and `target` is payload. */
interface Sides {
  readonly client: Volume;
  readonly target: Volume;
}

/** Plain data. Every number only grows. */
export interface Totals {
  /** Empty for clients that have shown none. */
  readonly key: string;
  readonly place: Place;
  readonly tcp: Sides;
  readonly udp: Sides;
  readonly padding: Volume;
  readonly opened: number;
  readonly closed: ByStatus;
  /** From clients. */
  readonly datagrams: ByStatus;
  /** Summed over the client addresses that had a connection or a mapping. */
  readonly tunnelMs: number;
}

const newVolume = (): Volume => ({ received: 0, sent: 0 });

const copied = ({ client, target }: Sides): Sides => ({ client: { ...client }, target: { ...target } });

export class Tally {
  readonly key: string;
  readonly place: Place;
  readonly tcp: Sides = { client: newVolume(), target: newVolume() };
  readonly udp: Sides = { client: newVolume(), target: newVolume() };
  readonly padding = newVolume();
  opened = 0;
  readonly closed: ByStatus = {};
  /** Datagrams that went on to their targets. */
  passed = 0;
  private readonly dropped: ByStatus = {};
  /** The connections and mappings of each address that has any. */
  private readonly present = new Map<string, number>();
  private tunnelMs = 0;
  private settledAt = 0;

  constructor(key: string, place: Place) {
    this.key = key;
    this.place = place;
  }

  drop(status: Status): void {
    this.dropped[status] = (this.dropped[status] ?? 0) + 1;
  }

  /** To be paired with `leave`. */
  enter(host: string): void {
    if (this.key === '') return;
    const count = this.present.get(host) ?? 0;
    if (count === 0) this.settle();
    this.present.set(host, count + 1);
  }

  leave(host: string): void {
    const count = this.present.get(host) ?? 0;
    if (count > 1) this.present.set(host, count - 1);
    else if (count === 1) {
      this.settle();
      this.present.delete(host);
    }
  }

  totals(): Totals {
    if (this.present.size > 0) this.settle();
    const { key, place, opened, tunnelMs } = this;
    return {
      key,
      place,
      tcp: copied(this.tcp),
      udp: copied(this.udp),
      padding: { ...this.padding },
      opened,
      closed: { ...this.closed },
      datagrams: { OK: this.passed, ...this.dropped },
      tunnelMs,
    };
  }

  private settle(): void {
    const now = performance.now();
    this.tunnelMs += this.present.size * (now - this.settledAt);
    this.settledAt = now;
  }
}

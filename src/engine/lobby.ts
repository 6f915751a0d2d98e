// The connections that one port has accepted, and the deadline of those that have not made a valid request.
import type { Counters } from '../base/counters.ts';
import type { Address } from '../net/address.ts';
import type { Arrival } from '../net/inbound.ts';
import { onShortage } from '../net/sockets/descriptors.ts';
import type { TcpStream } from '../net/sockets/types.ts';

/** Beyond this, the one that has waited longest is closed. */
const MAX_WAITING = 16_384;

class Guest implements Arrival {
  readonly stream: TcpStream;
  private readonly lobby: Lobby;

  constructor(lobby: Lobby, stream: TcpStream) {
    this.lobby = lobby;
    this.stream = stream;
  }

  get source(): Address {
    return this.stream.remote;
  }

  get local(): Address {
    return this.stream.local;
  }

  admit(): void {
    this.lobby.admit(this);
  }

  dismiss(): void {
    if (!this.stream.closed) this.lobby.makeWait(this);
  }

  onStreamClosed(): void {
    this.lobby.leave(this);
  }
}

/** Every lobby with a port. When descriptors run out, the fullest gives way. */
const lobbies = new Set<Lobby>();
onShortage(() => {
  let fullest: Lobby | undefined;
  for (const lobby of lobbies) if (lobby.waitingCount > (fullest?.waitingCount ?? 0)) fullest = lobby;
  return fullest?.shed() ?? false;
});

export class Lobby {
  timeoutMs: number;
  private readonly counters: Counters;
  private readonly guests = new Set<Guest>();
  /** Since when each has waited. They are in that order, so one timer serves all. */
  private readonly waiting = new Map<Guest, number>();
  private timer: NodeJS.Timeout | undefined;
  private onEmpty: (() => void) | undefined;

  constructor(timeoutMs: number, counters: Counters) {
    this.timeoutMs = timeoutMs;
    this.counters = counters;
    lobbies.add(this);
  }

  get waitingCount(): number {
    return this.waiting.size;
  }

  enter(stream: TcpStream): Arrival {
    const guest = new Guest(this, stream);
    stream.owner = guest;
    this.guests.add(guest);
    this.makeWait(guest);
    return guest;
  }

  admit(guest: Guest): void {
    this.waiting.delete(guest);
  }

  makeWait(guest: Guest): void {
    if (!this.waiting.delete(guest) && this.waiting.size >= MAX_WAITING) this.shed();
    this.waiting.set(guest, performance.now());
    this.timer ??= setTimeout(() => this.expire(), this.timeoutMs).unref();
  }

  leave(guest: Guest): void {
    this.waiting.delete(guest);
    this.guests.delete(guest);
    if (this.guests.size === 0) this.onEmpty?.();
  }

  shed(): boolean {
    const oldest = this.waiting.keys().next().value;
    if (oldest) this.counters.add('tcp.shed');
    oldest?.stream.close();
    return oldest !== undefined;
  }

  /** Closes those who wait, and resolves when the others have gone too. */
  drain(): Promise<void> {
    lobbies.delete(this);
    for (const { stream } of this.waiting.keys()) stream.close();
    return new Promise((resolve) => {
      this.onEmpty = resolve;
      if (this.guests.size === 0) resolve();
    });
  }

  /** Resets every connection, so that no transfer that was cut looks complete. */
  abortAll(): void {
    clearTimeout(this.timer);
    for (const { stream } of this.guests) stream.abort();
  }

  private expire(): void {
    this.timer = undefined;
    for (const [{ stream }, since] of this.waiting) {
      const left = since + this.timeoutMs - performance.now();
      if (left > 0) {
        this.timer ??= setTimeout(() => this.expire(), left).unref();
        return;
      }
      stream.close();
    }
  }
}

// The connections that one port has accepted, and the deadline of those that have not made a valid request.
import { Chain } from '../base/chain.ts';
import type { Counters } from '../base/counters.ts';
import { Deadlines, Waiter } from '../base/deadlines.ts';
import type { Address } from '../net/address.ts';
import type { Arrival } from '../net/inbound.ts';
import { onShortage } from '../net/sockets/descriptors.ts';
import type { TcpStream } from '../net/sockets/types.ts';
import { Visit } from '../net/visit.ts';

/** Beyond this, the one that has waited longest is closed. */
const MAX_WAITING = 16_384;

class Guest extends Waiter implements Arrival {
  readonly stream: TcpStream;
  readonly visit: Visit | undefined;
  private readonly lobby: Lobby;

  constructor(lobby: Lobby, stream: TcpStream, visit: Visit | undefined) {
    super();
    this.lobby = lobby;
    this.stream = stream;
    this.visit = visit;
  }

  get source(): Address {
    return this.stream.remote;
  }

  get local(): Address {
    return this.stream.local;
  }

  get listeningPort(): number {
    return this.lobby.address.port;
  }

  admit(): void {
    if (this.stream.closed) return;
    this.lobby.admitted.push(this);
    this.visit?.admit();
  }

  dismiss(): void {
    if (!this.stream.closed) this.lobby.makeWait(this);
  }

  onDeadline(): void {
    if (this.visit) this.visit.isOverdue = true;
    this.stream.close();
  }

  onStreamClosed(): void {
    this.chain?.remove(this);
    this.visit?.close(this.lobby.address);
    this.lobby.checkEmpty();
  }
}

/** Every lobby with a port. When descriptors run out, the fullest gives way. */
const lobbies = new Set<Lobby>();
onShortage(() => {
  let fullest: Lobby | undefined;
  for (const lobby of lobbies) if (lobby.waiting.size > (fullest?.waiting.size ?? 0)) fullest = lobby;
  return fullest?.shed() ?? false;
});

export class Lobby {
  readonly address: Address;
  readonly waiting: Deadlines<Guest>;
  readonly admitted = new Chain<Guest>();
  private readonly counters: Counters;
  private onEmpty: (() => void) | undefined;

  constructor(address: Address, timeoutMs: number, counters: Counters) {
    this.address = address;
    this.waiting = new Deadlines(timeoutMs);
    this.counters = counters;
    lobbies.add(this);
  }

  enter(stream: TcpStream, isCounted: boolean): Arrival {
    const visit = isCounted ? new Visit(this.counters.tallies, stream, stream.remote.host) : undefined;
    const guest = new Guest(this, stream, visit);
    stream.owner = guest;
    this.makeWait(guest);
    return guest;
  }

  makeWait(guest: Guest): void {
    this.waiting.push(guest);
    if (this.waiting.size > MAX_WAITING) this.shed();
  }

  checkEmpty(): void {
    if (this.waiting.size + this.admitted.size === 0) this.onEmpty?.();
  }

  shed(): boolean {
    const oldest = this.waiting.first;
    if (oldest) this.counters.add('tcp.shed');
    oldest?.stream.close();
    return oldest !== undefined;
  }

  /** Closes those who wait, and resolves when the others have gone too. */
  drain(): Promise<void> {
    lobbies.delete(this);
    for (const { stream } of this.waiting.items()) stream.close();
    return new Promise((resolve) => {
      this.onEmpty = resolve;
      this.checkEmpty();
    });
  }

  /** Resets every connection, so that no transfer that was cut looks complete. */
  abortAll(): void {
    for (const { stream } of [...this.waiting.items(), ...this.admitted.items()]) stream.abort();
  }
}

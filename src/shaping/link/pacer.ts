import type { PacketConn, Peer } from '../../net/packets.ts';
import type { Direction } from '../shape.ts';
import type { Outbox } from './outbox.ts';
import type { Packer } from './packer.ts';

/** One direction of a link, to one address. */
export interface Course {
  readonly socket: PacketConn;
  readonly to: Peer;
  readonly direction: Direction;
  readonly packer: Packer;
  readonly outbox: Outbox;
  /** Where in the pattern it starts, and when. */
  readonly firstSlot: number;
  readonly delayMs: number;
}

export interface Pacer {
  readonly isOffLoop: boolean;
  /** The first slot that has not been sent. */
  readonly slot: number;
  /** The outbox has something new. */
  wake(): void;
  close(): void;
}

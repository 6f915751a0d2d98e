// What every preset between the address and the wire provides. None of them does any I/O.
import { fillRandom } from '../../crypto/random.ts';
import { NetError } from '../../net/errors.ts';
import type { Emit, Reading } from './framer.ts';

/** Is told of every salt and IV, which it borrows. `received` may throw, for a replay. */
export interface Salts {
  sent(salt: Buffer): void;
  received(salt: Buffer): void;
}

export interface StageContext extends Salts {
  readonly isClient: boolean;
  /** Sends a handshake, through the presets that lie outside this one. */
  speak(bytes: Buffer): void;
}

/** A preset's state on one connection. */
export interface Stage {
  /** It keeps what it is given until its handshake is over. */
  readonly isHolding?: boolean;
  /** `data` is borrowed, and never empty. */
  encode(data: Buffer): Buffer;
  read(emit: Emit): Reading;
}

export interface Preset {
  stage(context: StageContext): Stage;
  /** Absent where datagrams pass as they are. */
  readonly datagrams?: {
    wrap(data: Buffer, salts: Salts): Buffer;
    /** Throws for what is malformed or forged. */
    unwrap(bytes: Buffer, salts: Salts): Buffer;
  };
}

export const malformed = (what: string): NetError => new NetError('EPROTO', what);

export function noise(length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  fillRandom(bytes, 0, length);
  return bytes;
}

export function newSalt(length: number, salts: Salts): Buffer {
  const salt = noise(length);
  salts.sent(salt);
  return salt;
}

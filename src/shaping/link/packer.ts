import type { Address } from '../../net/address.ts';
import { SESSION_TARGET } from '../../protocols/shadowsocks/session-target.ts';
import { BOUNDS } from '../shape.ts';
import type { Outbox } from './outbox.ts';

export interface Sealer {
  seal(address: Address, data: Buffer, out: Buffer): Buffer;
}

const plain = Buffer.alloc(BOUNDS.size[1]);
const sealed = Buffer.alloc(BOUNDS.size[1]);

/** Makes sealed packets of an exact size. Each is valid until the next is made, by any packer. */
export class Packer {
  readonly overhead: number;
  private readonly sealer: Sealer;

  constructor(sealer: Sealer) {
    this.sealer = sealer;
    this.overhead = sealer.seal(SESSION_TARGET, plain.subarray(0, 0), sealed).length;
  }

  /** Chaff, unless there are `frames`, which have to fit. */
  pack(size: number, ...frames: Buffer[]): Buffer {
    let length = 0;
    for (const frame of frames) length += frame.copy(plain, length);
    return this.seal(size, length);
  }

  /** Nothing if `outbox` has nothing for a slot of this size. */
  packFrom(size: number, outbox: Outbox): Buffer | undefined {
    const length = outbox.fill(plain.subarray(0, size - this.overhead));
    return length > 0 ? this.seal(size, length) : undefined;
  }

  private seal(size: number, length: number): Buffer {
    return this.sealer.seal(SESSION_TARGET, plain.subarray(0, size - this.overhead).fill(0, length), sealed);
  }
}

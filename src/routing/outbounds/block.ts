import type { Dialer } from '../../net/dialer.ts';
import { NetError } from '../../net/errors.ts';
import type { PacketConn } from '../../net/packets.ts';
import { Stream } from '../../net/stream.ts';
import type { BlockOptions } from './schema.ts';

/** Takes everything and says nothing. It ends when the client does, whose close looks no different. */
class Void extends Stream {
  protected send(): boolean {
    return true;
  }

  protected sendEnd(): void {
    this.endSent();
    this.deliverEnd();
  }

  protected setReading(): void {}
  protected release(): void {}
}

const NOWHERE: PacketConn = { attach() {}, send: () => false, close() {} };

const refuse = (): Promise<never> => Promise.reject(new NetError('EBLOCKED', 'a rule blocks it'));

/** It carries datagrams, to nowhere, so that nobody looks for another way for them. */
export function createBlock({ mode }: BlockOptions): Dialer {
  return { connect: mode === 'hang' ? async () => new Void() : refuse, openPackets: () => NOWHERE, bind: refuse };
}

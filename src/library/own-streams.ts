// Connections on their way to and from the code of an extension, which may throw anywhere.
import { Duplex } from 'node:stream';
import { asError, codeOf, messageOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { throttled } from '../base/throttle.ts';
import { Cancellation } from '../net/cancellation.ts';
import { DuplexStream, toDuplex } from '../net/duplex.ts';
import { NetError } from '../net/errors.ts';
import type { Stream } from '../net/stream.ts';
import { withCode } from './errors.ts';

/** The second is what `pipeline` makes of a connection that was cut. */
const NETWORK_CODE = /^E(?!RR_)|^ERR_STREAM_PREMATURE_CLOSE$/;

/** Gives the error to fail a connection with. */
export type Blame = (thrown: unknown) => Error;

/** An error that is not about the network is a fault, and is logged. */
export function blamer(log: Log, type: string): Blame {
  const report = throttled(log.error);
  return (thrown) => {
    if (!NETWORK_CODE.test(codeOf(thrown) ?? '')) report('an extension failed', { type, cause: messageOf(thrown) });
    return withCode('EEXTENSION', thrown);
  };
}

const isFinished = (duplex: Duplex): boolean => duplex.readableEnded && duplex.writableFinished;

/** Calls `listener` when `duplex` closes before both directions have ended. */
export function onBroken(duplex: Duplex, listener: (error: Error) => void): void {
  duplex.once('close', () => {
    if (!isFinished(duplex)) listener(duplex.errored ?? new NetError('ECONNRESET', 'the connection was aborted'));
  });
}

/** Neither an error that nobody listens for nor a listener that throws reaches the process. */
export function lend(stream: Stream, blame: Blame): Duplex {
  const duplex = toDuplex(stream).on('error', () => {});
  const emit = duplex.emit.bind(duplex) as (...event: unknown[]) => boolean;
  duplex.emit = (...event: unknown[]): boolean => {
    try {
      return emit(...event);
    } catch (thrown) {
      duplex.destroy(blame(thrown));
      return true;
    }
  };
  return duplex;
}

/** What an extension has made. It fails together with the `wires` that it was made of. */
class OwnStream extends DuplexStream {
  private readonly own: Duplex;
  private readonly wires: readonly Duplex[];
  private readonly blame: Blame;

  constructor(own: Duplex, wires: readonly Duplex[], blame: Blame) {
    super(own);
    this.own = own;
    this.wires = wires;
    this.blame = blame;
    for (const wire of wires) onBroken(wire, (error) => this.abort(error));
    if (own.readableEnded) this.deliverEnd();
  }

  protected override deliver(chunk: Buffer | Uint8Array | string): void {
    super.deliver(Buffer.isBuffer(chunk) ? chunk : Buffer.from(chunk));
  }

  protected override send(bytes: Buffer): boolean {
    try {
      return super.send(bytes);
    } catch (thrown) {
      this.abort(this.blame(thrown));
      return false;
    }
  }

  protected override release(error: Error | undefined): void {
    // After a clean end, a wire may still have the last bytes to send.
    if (!error && isFinished(this.own)) return;
    for (const wire of this.wires) wire.destroy(error);
    try {
      super.release(error);
    } catch {
      // A socket that is not TCP cannot be reset.
      this.own.destroy();
    }
  }
}

export interface Making {
  readonly signal: AbortSignal;
  /** Fires with `signal`. */
  readonly cancellation: Cancellation;
  /** Lends a connection that the result will be made of. */
  lend(stream: Stream): Duplex;
}

function checked(made: unknown): Duplex {
  if (!(made instanceof Duplex)) throw new Error('it has to give a Duplex');
  made.on('error', () => {});
  if (made.readableEncoding) throw new Error('its Duplex has to give bytes: do not call setEncoding');
  if (made.destroyed) throw made.errored ?? new NetError('ECONNRESET', 'the connection is closed');
  return made;
}

/** The stream that `make` leads to. On a failure or a cancellation, all that was lent to it is destroyed. */
export function adopt(
  make: (making: Making) => Duplex | Promise<Duplex>,
  parent: Cancellation | undefined,
  blame: Blame,
): Promise<Stream> {
  const wires: Duplex[] = [];
  const cancellation = new Cancellation();
  const controller = new AbortController();
  const unlink = parent?.onCancel((reason) => cancellation.cancel(reason));
  function lendWire(stream: Stream): Duplex {
    const wire = lend(stream, blame);
    wires.push(wire);
    return cancellation.reason ? wire.destroy(cancellation.reason) : wire;
  }
  return new Promise<Stream>((resolve, reject) => {
    const settle = cancellation.onCancel((reason) => {
      reject(reason);
      for (const wire of wires) wire.destroy(reason);
      controller.abort(reason);
    });
    async function run(): Promise<void> {
      const made = await make({ signal: controller.signal, cancellation, lend: lendWire });
      try {
        if (cancellation.reason) throw cancellation.reason;
        resolve(new OwnStream(checked(made), wires, blame));
        settle();
      } catch (error) {
        if (made instanceof Duplex) made.on('error', () => {}).destroy();
        throw asError(error);
      }
    }
    run().catch((thrown) => cancellation.reason ?? cancellation.cancel(blame(thrown)));
  }).finally(() => unlink?.());
}

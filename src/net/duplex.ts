// The adapter between our Stream and Node's Duplex, in both directions.
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { asError } from '../base/errors.ts';
import { poison } from './scratch.ts';
import { Stream } from './stream.ts';

function resetSocket(socket: Socket): void {
  // libuv refuses a reset while a shutdown is under way, and Node then leaks the descriptor.
  if (socket.writableEnded && !socket.writableFinished && socket.writableLength === 0) {
    socket.once('finish', () => socket.resetAndDestroy());
  } else socket.resetAndDestroy();
}

/** A Stream over a Duplex that allows half-open use, and whose chunks nobody else reads. */
export class DuplexStream extends Stream {
  private readonly duplex: Duplex;

  constructor(duplex: Duplex) {
    super();
    this.duplex = duplex;
    duplex.pause();
    duplex.on('data', (bytes: Buffer) => {
      try {
        this.deliver(bytes);
      } catch (error) {
        this.abort(asError(error));
      }
      poison(bytes);
    });
    duplex.on('end', () => this.deliverEnd());
    duplex.on('drain', () => this.drained());
    duplex.on('finish', () => this.endSent());
    duplex.on('error', (error) => this.abort(error));
    duplex.on('close', () => this.lost());
  }

  protected send(bytes: Buffer): boolean {
    return this.duplex.write(Buffer.from(bytes));
  }

  protected sendEnd(): void {
    this.duplex.end();
  }

  protected setReading(reading: boolean): void {
    if (reading) this.duplex.resume();
    else this.duplex.pause();
  }

  protected release(error: Error | undefined): void {
    const { duplex } = this;
    if (duplex.destroyed) return;
    // Only plain TCP can be reset: for a Unix socket, which has no address, Node throws.
    if (error && duplex instanceof Socket && duplex.remoteAddress && !('encrypted' in duplex)) resetSocket(duplex);
    else duplex.destroy(error);
  }
}

/** A Duplex over a Stream. Destroying it before both directions have ended aborts the stream. */
export function toDuplex(stream: Stream): Duplex {
  let onDrain: (() => void) | undefined;
  const duplex = new Duplex({
    allowHalfOpen: true,
    read: () => stream.resume(),
    write(bytes: Buffer, _encoding, done) {
      if (stream.write(bytes)) done();
      else onDrain = done;
    },
    final(done) {
      stream.end();
      done();
    },
    destroy(error, done) {
      if (error || !duplex.writableFinished || !stream.ended) stream.abort(error ?? undefined);
      done(error);
    },
  });
  stream.attach({
    onData(bytes) {
      if (!duplex.push(Buffer.from(bytes))) stream.pause();
    },
    onEnd: () => duplex.push(null),
    onDrain() {
      const done = onDrain;
      onDrain = undefined;
      done?.();
    },
    onClose(error) {
      if (error || !stream.ended || !duplex.writableEnded) duplex.destroy(error);
    },
  });
  return duplex;
}

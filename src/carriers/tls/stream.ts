import { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import { asError } from '../../base/errors.ts';
import { NetError } from '../../net/errors.ts';
import { poison } from '../../net/scratch.ts';
import { Layer, type Stream } from '../../net/stream.ts';

/**
 * The plaintext of a TLS connection over `inner`.
 *
 * Node destroys what lies under a TLS socket as soon as both sides have said close_notify, when our last records may
 * still be queued. So the socket gets a `wire` whose end means nothing, and `inner` decides when all has been sent.
 */
export class TlsStream extends Layer {
  readonly socket: TLSSocket;
  private readonly wire: Duplex;
  private onWritable: (() => void) | undefined;

  constructor(inner: Stream, secure: (wire: Duplex) => TLSSocket) {
    super(inner);
    this.wire = new Duplex({
      autoDestroy: false,
      read: () => inner.resume(),
      write: (bytes: Buffer, _encoding, done) => {
        if (inner.write(bytes)) done();
        else this.onWritable = done;
      },
      final(done) {
        inner.end();
        done();
      },
    });
    const socket = secure(this.wire).pause();
    this.socket = socket;
    socket.on('data', (bytes: Buffer) => {
      try {
        this.deliver(bytes);
      } catch (error) {
        this.abort(asError(error));
      }
      poison(bytes);
    });
    socket.on('end', () => {
      this.deliverEnd();
      inner.resume();
    });
    socket.on('drain', () => this.drained());
    // A server's socket that no tls.Server made reports a damaged record by the second event alone.
    for (const event of ['error', '_tlsError']) socket.on(event, (error: Error) => this.abort(coded(error)));
    socket.on('close', () => {
      if (!socket.readableEnded || !socket.writableFinished) this.abort();
    });
  }

  /** The protocol that was agreed. A server knows it once the first bytes have been delivered. */
  get alpn(): string | undefined {
    return this.socket.alpnProtocol || undefined;
  }

  override get writeOverhead(): number {
    return this.inner.writeOverhead + recordOverhead(this.socket);
  }

  override limitUnsent(bytes: number): void {
    // Node would join writes that wait into one record, whose size would show that they had waited.
    this.socket._writev = undefined;
    super.limitUnsent(bytes);
  }

  override onData(records: Buffer): void {
    if (!this.socket.readableEnded && !this.wire.push(Buffer.from(records))) this.inner.pause();
  }

  override onEnd(): void {
    this.wire.push(null);
  }

  override onDrain(): void {
    const done = this.onWritable;
    this.onWritable = undefined;
    done?.();
  }

  override onClose(error?: Error): void {
    if (!error && this.inner.ended && this.wire.writableEnded) this.endSent();
    else this.abort(error);
  }

  protected override send(bytes: Buffer): boolean {
    return this.socket.write(Buffer.from(bytes));
  }

  protected override sendEnd(): void {
    this.socket.end();
  }

  protected override setReading(reading: boolean): void {
    if (reading) this.socket.resume();
    else this.socket.pause();
  }

  protected override release(error: Error | undefined): void {
    super.release(error);
    this.socket.destroy(error);
  }
}

/** A header of 5 and a tag of 16, and TLS 1.3's content type, or the explicit nonce of TLS 1.2's AES-GCM. */
function recordOverhead(socket: TLSSocket): number {
  if (socket.getProtocol() !== 'TLSv1.2') return 22;
  return socket.getCipher().name.includes('CHACHA') ? 21 : 29;
}

/** An error without a code would be logged as a fault of ours. */
function coded(error: Error): Error {
  return 'code' in error ? error : new NetError('EPROTO', error.message, { cause: error });
}

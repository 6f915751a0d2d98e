// RC4 over each direction of an SSH handshake, and nothing after it.
import { asError } from '../../base/errors.ts';
import type { Transform } from '../../crypto/stream-ciphers.ts';
import { Layer, type Stream } from '../../net/stream.ts';
import { Handshake, NOT_SSH, paddedPacket, plainPacket, startsSsh } from './handshake.ts';
import type { PrefixSkipper } from './prefix.ts';

const NOTHING = Buffer.alloc(0);

export interface Obfuscation {
  readonly hide: Transform;
  readonly reveal: Transform;
  /** As it goes on the wire, before all else. */
  readonly opening: Buffer;
  /** For a peer that will open with a prefix. */
  readonly skipPrefix?: PrefixSkipper;
}

export class ObfuscatedStream extends Layer {
  private readonly hide: Transform;
  private readonly reveal: Transform;
  private readonly sent = new Handshake(paddedPacket);
  private readonly received = new Handshake(plainPacket);
  private opening: Buffer;
  private skipPrefix: PrefixSkipper | undefined;
  private hasWritten = false;

  constructor(inner: Stream, { hide, reveal, opening, skipPrefix }: Obfuscation) {
    super(inner);
    this.hide = hide;
    this.reveal = reveal;
    this.opening = opening;
    this.skipPrefix = skipPrefix;
    // The opening waits a moment for the version line, whose length would show if that went alone.
    setImmediate(() => this.inner.write(this.takeOpening()));
  }

  override onData(bytes: Buffer): void {
    if (this.received.stage === 'done') this.deliver(bytes);
    else if (this.received.stage === 'notSsh') this.deliver(this.reveal(bytes));
    else this.deliver(this.orAbort(() => this.readHandshake(bytes)));
  }

  protected override send(bytes: Buffer): boolean {
    if (!this.hasWritten && !startsSsh(bytes)) {
      this.sent.stage = 'notSsh';
      this.inner.write(Buffer.concat([this.takeOpening(), this.hide(NOT_SSH)]));
    }
    this.hasWritten = true;
    if (this.sent.stage === 'done') return this.inner.write(bytes);
    if (this.sent.stage === 'notSsh') return this.inner.write(this.hide(bytes));
    return this.inner.write(this.orAbort(() => this.writeHandshake(bytes)));
  }

  protected override sendEnd(): void {
    this.inner.write(this.takeOpening());
    super.sendEnd();
  }

  private takeOpening(): Buffer {
    const { opening } = this;
    this.opening = NOTHING;
    return opening;
  }

  private readHandshake(read: Buffer): Buffer {
    const bytes = this.skipPrefix ? this.skipPrefix(read) : read;
    if (!bytes) return NOTHING;
    this.skipPrefix = undefined;
    const revealed = this.reveal(bytes);
    const { complete, after } = this.received.push(revealed);
    // What follows NEWKEYS in the same read was never hidden.
    const rest = this.received.stage === 'done' ? bytes : revealed;
    return Buffer.concat([complete, rest.subarray(bytes.length - after)]);
  }

  private writeHandshake(bytes: Buffer): Buffer {
    const { complete, after } = this.sent.push(bytes);
    return Buffer.concat([this.takeOpening(), this.hide(complete), bytes.subarray(bytes.length - after)]);
  }

  private orAbort(step: () => Buffer): Buffer {
    try {
      return step();
    } catch (error) {
      this.abort(asError(error));
      return NOTHING;
    }
  }
}

import { asError } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { Stream } from '../../net/stream.ts';
import { ChunkOpener, maxPayload } from './chunks.ts';
import { type Opening, readResponseOpening, requestOverhead, responseOpeningBytes, writeRequest } from './openings.ts';
import { SealedStream } from './sealed-stream.ts';
import type { Secret } from './secret.ts';

/** How long the request waits for data to leave with. Alone, its size would give the protocol away. */
export const FIRST_DATA_WAIT_MS = 10;
const NOTHING = Buffer.alloc(0);

/** What the connections of one outbound share. */
export interface ClientKey {
  readonly secret: Secret;
  readonly identities: readonly Buffer[];
  newSalt(): Buffer;
  /** False for a salt that either end has used before. */
  isFresh(salt: Buffer): boolean;
}

export class ClientStream extends SealedStream {
  private readonly key: ClientKey;
  private readonly target: Address;
  private waiting: NodeJS.Timeout | undefined;
  /** These are dropped once the response has proved itself. */
  private salt: Buffer | undefined;
  private response: Buffer | undefined;

  constructor(inner: Stream, key: ClientKey, target: Address) {
    super(inner, maxPayload(key.secret.method));
    this.key = key;
    this.target = target;
    this.waiting = setTimeout(() => this.sendRequestAlone(), FIRST_DATA_WAIT_MS);
  }

  override onData(sealed: Buffer): void {
    if (this.opener) {
      super.onData(sealed);
      return;
    }
    const all = this.response ? Buffer.concat([this.response, sealed]) : sealed;
    const length = responseOpeningBytes(this.key.secret.method);
    this.response = all.length < length ? Buffer.from(all) : undefined;
    if (this.response) return;
    try {
      this.opener = this.openResponse(all.subarray(0, length));
    } catch (error) {
      this.abort(asError(error));
    }
    super.onData(all.subarray(length));
  }

  protected override endsCleanly(): boolean {
    return !this.response && super.endsCleanly();
  }

  protected openingOverhead(): number {
    return requestOverhead(this.key.secret, this.target);
  }

  protected writeOpening(data: Buffer, out: Buffer): Opening {
    this.stopWaiting();
    this.salt = this.key.newSalt();
    return writeRequest(this.key.secret, this.key.identities, { salt: this.salt, target: this.target, data }, out);
  }

  protected override sendEnd(): void {
    this.sendRequestAlone();
    super.sendEnd();
  }

  protected override release(error: Error | undefined): void {
    this.stopWaiting();
    super.release(error);
  }

  private openResponse(opening: Buffer): ChunkOpener {
    const { salt } = this;
    const { secret } = this.key;
    if (!salt) throw new NetError('EPROTO', 'the server spoke before the request');
    this.salt = undefined;
    // A 2022 response names its request, which rules out both.
    if (secret.method.edition === 2017 && !this.key.isFresh(opening)) {
      throw new NetError('EPROTO', "the server's salt is repeated or reflected");
    }
    return new ChunkOpener(readResponseOpening(secret, salt, opening), secret.method);
  }

  private sendRequestAlone(): void {
    if (!this.sealing) this.send(NOTHING);
  }

  private stopWaiting(): void {
    clearTimeout(this.waiting);
    this.waiting = undefined;
  }
}

// IV ‖ encrypt(address ‖ data), for a request and for any datagram. A response is IV ‖ encrypt(data).
// Nothing is authenticated: any bytes decrypt to something.
import { asError } from '../../../base/errors.ts';
import type { Log } from '../../../base/log.ts';
import { fillRandom } from '../../../crypto/random.ts';
import { loadStreamCipher, type StreamCipher, type Transform } from '../../../crypto/stream-ciphers.ts';
import { type Address, encodeAddress, readAddress } from '../../../net/address.ts';
import { NetError } from '../../../net/errors.ts';
import { Layer, type Stream } from '../../../net/stream.ts';
import type { Unwrapped } from '../../proxy/packets.ts';
import type { StreamSecret } from '../secret.ts';

export interface StreamKey {
  readonly ivBytes: number;
  readonly cipher: StreamCipher;
}

/** Records an IV, and returns false if either end has used it before. */
export type IvFilter = (iv: Buffer) => boolean;

export async function loadKey({ method, key }: StreamSecret, log: Log): Promise<StreamKey> {
  log.warn('others can alter, probe and decrypt the traffic of a stream cipher: move to an AEAD method', {
    method: method.name,
  });
  return { ivBytes: method.ivBytes, cipher: await loadStreamCipher(method.name, key) };
}

/** It joins the filter, so that what we send cannot be reflected at us. */
function newIv({ ivBytes }: StreamKey, admit: IvFilter): Buffer {
  const iv = Buffer.allocUnsafe(ivBytes);
  fillRandom(iv, 0, ivBytes);
  admit(iv);
  return iv;
}

export function encryptDatagram(key: StreamKey, admit: IvFilter, address: Address, data: Buffer): Buffer {
  const iv = newIv(key, admit);
  return Buffer.concat([iv, key.cipher(iv, 'encrypt')(Buffer.concat([encodeAddress(address), data]))]);
}

/** Nothing for a replay. Throws unless it opens with an address. */
export function decryptDatagram(key: StreamKey, admit: IvFilter, bytes: Buffer): Unwrapped | undefined {
  if (bytes.length <= key.ivBytes) throw new NetError('EPROTO', 'a datagram ends within its IV');
  const iv = bytes.subarray(0, key.ivBytes);
  const plain = key.cipher(iv, 'decrypt')(bytes.subarray(key.ivBytes));
  const header = readAddress(plain);
  if (!header) throw new NetError('EPROTO', 'a datagram ends within its address');
  return admit(iv) ? { address: header.value, data: plain.subarray(header.end) } : undefined;
}

export class CipherStream extends Layer {
  /** The other end's, as far as it has come. */
  iv = Buffer.alloc(0);
  protected readonly admit: IvFilter;
  protected decrypt: Transform | undefined;
  private readonly key: StreamKey;
  private encrypt: Transform | undefined;

  constructor(inner: Stream, key: StreamKey, admit: IvFilter) {
    super(inner);
    this.key = key;
    this.admit = admit;
  }

  override onData(bytes: Buffer): void {
    const { cipher, ivBytes } = this.key;
    const rest = bytes.subarray(ivBytes - this.iv.length);
    if (!this.decrypt) {
      this.iv = Buffer.concat([this.iv, bytes.subarray(0, ivBytes - this.iv.length)]);
      if (this.iv.length < ivBytes) return;
      this.decrypt = cipher(this.iv, 'decrypt');
      this.onIv();
    }
    const plain = this.apply(this.decrypt, rest);
    if (plain) this.deliver(plain);
  }

  protected onIv(): void {}

  protected override send(plain: Buffer): boolean {
    let iv: Buffer | undefined;
    if (!this.encrypt) {
      iv = newIv(this.key, this.admit);
      this.encrypt = this.key.cipher(iv, 'encrypt');
    }
    const bytes = this.apply(this.encrypt, plain);
    return bytes !== undefined && this.inner.write(iv ? Buffer.concat([iv, bytes]) : bytes);
  }

  /** Salsa20 throws when its counter runs out, after 256 GiB. */
  private apply(transform: Transform, bytes: Buffer): Buffer | undefined {
    try {
      return transform(bytes);
    } catch (error) {
      this.abort(asError(error));
      return undefined;
    }
  }
}

// A body in memory, for a script that asks for it.
import { Readable } from 'node:stream';
import { promisify } from 'node:util';
import zlib from 'node:zlib';
import { codeOf } from '../../base/errors.ts';
import { MAX_BODY_BYTES } from '../../routing/scripts/hooks.ts';
import { type Message, Refusal } from './message.ts';

/** Of all requests together. */
const MAX_HELD_BYTES = 64 * 1024 * 1024;
const MAX_CODINGS = 2;

type Decoder = (bytes: Buffer, options: { maxOutputLength: number }) => Promise<Buffer>;

/** Some servers leave out zlib's header, whose two bytes name method 8 and are a multiple of 31. */
const hasZlibHeader = (bytes: Buffer): boolean =>
  bytes.length >= 2 && (bytes.readUInt8(0) & 0x0f) === 8 && bytes.readUInt16BE(0) % 31 === 0;

const DECODERS = new Map<string, Decoder>([
  ['gzip', promisify(zlib.gunzip)],
  ['x-gzip', promisify(zlib.gunzip)],
  ['deflate', (bytes, options) => promisify(hasZlibHeader(bytes) ? zlib.inflate : zlib.inflateRaw)(bytes, options)],
  ['br', promisify(zlib.brotliDecompress)],
]);

const tokensOf = (list: string | readonly string[] = ''): string[] =>
  String(list)
    .toLowerCase()
    .split(',')
    .flatMap((token) => token.trim() || []);

/** An Accept-Encoding without the codings that could not be undone for a script. */
export function decodable(accepted: string | readonly string[]): string {
  const known = tokensOf(accepted).filter((token) => DECODERS.has(token.replace(/\s*;.*/s, '')));
  return known.join(', ') || 'identity';
}

let heldBytes = 0;
/** One body is inflated at a time, so that many small bombs take no more memory than one. */
let decoding: Promise<unknown> = Promise.resolve();

/** The bodies that one request and its response hold. */
export class WholeBodies {
  private bytes = 0;

  /** `status` is that of the refusal for a body that is too large. */
  async read({ headers, body }: Message, status: number): Promise<Buffer> {
    if (!(body instanceof Readable)) return body ?? Buffer.alloc(0);
    const tooLarge = new Refusal(status, `a script asked for a body of more than ${MAX_BODY_BYTES >> 20} MiB`);
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of body.iterator({ destroyOnReturn: false })) {
      size += chunk.length;
      if (size > MAX_BODY_BYTES) throw tooLarge;
      chunks.push(this.hold(chunk));
    }
    const codings = tokensOf(headers['content-encoding']).filter((coding) => coding !== 'identity');
    const whole = Buffer.concat(chunks.splice(0));
    if (size === 0 || codings.length === 0) return whole;
    const decoded = decoding.then(async () => this.hold(await decode(whole, codings, tooLarge)));
    decoding = decoded.then(
      () => {},
      () => {},
    );
    return decoded;
  }

  hold(bytes: Buffer): Buffer {
    if (heldBytes + bytes.length > MAX_HELD_BYTES) throw new Refusal(503, 'scripts hold too many bodies at once');
    heldBytes += bytes.length;
    this.bytes += bytes.length;
    return bytes;
  }

  release(): void {
    heldBytes -= this.bytes;
    this.bytes = 0;
  }
}

async function decode(whole: Buffer, codings: string[], tooLarge: Refusal): Promise<Buffer> {
  const unreadable = new Refusal(502, 'a script asked for a body that is damaged, or not in gzip, deflate or br');
  let bytes = whole;
  for (const coding of codings.reverse()) {
    const decoder = DECODERS.get(coding);
    if (!decoder || codings.length > MAX_CODINGS) throw unreadable;
    bytes = await decoder(bytes, { maxOutputLength: MAX_BODY_BYTES }).catch((error) => {
      throw codeOf(error) === 'ERR_BUFFER_TOO_LARGE' ? tooLarge : unreadable;
    });
  }
  return bytes;
}

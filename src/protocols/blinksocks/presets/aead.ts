// ss-aead-cipher and aead-random-cipher: salt ‖ { padding ‖ seal(length u16) ‖ seal(data) }*. Only the second pads.
import { hkdfSync } from 'node:crypto';
import { LENGTH_BYTES, SUBKEY_INFO, TAG_BYTES } from '../../../crypto/ciphers.ts';
import { primitives } from '../../../crypto/primitives.ts';
import { findMethod } from '../../shadowsocks/methods.ts';
import { keyFromPassword } from '../../shadowsocks/secret.ts';
import { BOUNDARY, framed, NOTHING, u16 } from '../framer.ts';
import { malformed, newSalt, noise, type Preset } from '../preset.ts';
import { CoreSealer, loadAead, type Sealer } from './sealers.ts';

const MAX_CHUNK_BYTES = 0x3fff;

function chunked<S extends Sealer>(
  saltBytes: number,
  sealerFor: (salt: Buffer) => S,
  paddingBefore: (sealer: S) => number,
): Preset['stage'] {
  return (context) => {
    let sending: S | undefined;
    return {
      encode(data) {
        const salt = sending ? NOTHING : newSalt(saltBytes, context);
        sending ??= sealerFor(salt);
        const sealer = sending;
        const chunks = framed(data, MAX_CHUNK_BYTES, (piece) => [
          noise(paddingBefore(sealer)),
          sealer.seal(u16(piece.length)),
          sealer.seal(piece),
        ]);
        return salt === NOTHING ? chunks : Buffer.concat([salt, chunks]);
      },
      *read(emit) {
        const salt = yield saltBytes;
        context.received(salt);
        const sealer = sealerFor(salt);
        for (;;) {
          yield BOUNDARY;
          yield paddingBefore(sealer);
          const length = sealer.open(yield LENGTH_BYTES + TAG_BYTES).readUInt16BE();
          if (length > MAX_CHUNK_BYTES) throw malformed('a chunk is too long');
          emit(sealer.open(yield length + TAG_BYTES));
        }
      },
    };
  };
}

export async function aeadCipher(method: string, password: string): Promise<Preset> {
  const { keyBytes, sealer } = await loadAead(method);
  const key = keyFromPassword(password, keyBytes);
  function sealerFor(salt: Buffer): Sealer {
    const subkey = Buffer.allocUnsafe(keyBytes);
    primitives.hkdfSha1(key, salt, SUBKEY_INFO, subkey);
    return sealer(subkey);
  }
  return {
    stage: chunked(keyBytes, sealerFor, () => 0),
    datagrams: {
      wrap(data, salts) {
        const salt = newSalt(keyBytes, salts);
        return Buffer.concat([salt, sealerFor(salt).seal(data)]);
      },
      unwrap(bytes, salts) {
        if (bytes.length < keyBytes + TAG_BYTES) throw malformed('a datagram is too short');
        const salt = bytes.subarray(0, keyBytes);
        const data = sealerFor(salt).open(bytes.subarray(keyBytes));
        salts.received(salt);
        return data;
      },
    },
  };
}

/** Its subkey comes from the key's text itself. */
export function aeadRandomCipher(method: string, password: string, info = 'bs-subkey', factor = 2): Preset {
  const { cipher, keyBytes } = findMethod(method);
  return {
    stage: chunked(
      keyBytes,
      (salt) => new CoreSealer(cipher, Buffer.from(hkdfSync('sha1', password, salt, info, keyBytes))),
      (sealer) => sealer.tagOfNonce().readUInt8() * factor,
    ),
  };
}

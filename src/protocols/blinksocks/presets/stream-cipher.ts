// ss-stream-cipher: IV ‖ ciphertext, for a direction of a connection and for a datagram.
import { loadStreamCipher, type Transform } from '../../../crypto/stream-ciphers.ts';
import { findStreamMethod, type StreamMethod } from '../../shadowsocks/methods.ts';
import { keyFromPassword } from '../../shadowsocks/secret.ts';
import { passRest } from '../framer.ts';
import { malformed, newSalt, type Preset } from '../preset.ts';

const RC4_SHORT_IV: StreamMethod = { name: 'rc4-md5', keyBytes: 16, ivBytes: 6 };

export async function streamCipher(method: string, password: string): Promise<Preset> {
  const { name, keyBytes, ivBytes } =
    method === 'rc4-md5-6' ? RC4_SHORT_IV : (findStreamMethod(method) as StreamMethod);
  const cipher = await loadStreamCipher(name, keyFromPassword(password, keyBytes));
  return {
    stage(context) {
      let encrypt: Transform | undefined;
      return {
        encode(data) {
          if (encrypt) return encrypt(data);
          const iv = newSalt(ivBytes, context);
          encrypt = cipher(iv, 'encrypt');
          return Buffer.concat([iv, encrypt(data)]);
        },
        *read(emit) {
          const iv = yield ivBytes;
          // blinksocks's server answers with its client's own IV, so a client cannot refuse a reflected one.
          if (!context.isClient) context.received(iv);
          const decrypt = cipher(iv, 'decrypt');
          return yield* passRest((bytes) => emit(decrypt(bytes)));
        },
      };
    },
    datagrams: {
      wrap(data, salts) {
        const iv = newSalt(ivBytes, salts);
        return Buffer.concat([iv, cipher(iv, 'encrypt')(data)]);
      },
      unwrap(bytes, salts) {
        if (bytes.length < ivBytes) throw malformed('a datagram ends within its IV');
        const iv = bytes.subarray(0, ivBytes);
        salts.received(iv);
        return cipher(iv, 'decrypt')(bytes.subarray(ivBytes));
      },
    },
  };
}

// How a client names its target.
// ss-base:   the address of Shadowsocks, which datagrams bear both ways
// base-auth: E ‖ HMAC(E), where E = AES-128-CFB(hostLen(1) ‖ host ‖ port u16). Replies bear nothing.
import { createCipheriv, createDecipheriv, createHash, createHmac, timingSafeEqual } from 'node:crypto';
import { type Address, encodeAddress, isHostText, readAddress } from '../../../net/address.ts';
import type { Parser } from '../../../net/gather.ts';
import { canonicalHost } from '../../../net/ip.ts';
import { keyFromPassword } from '../../shadowsocks/secret.ts';
import { NOTHING, u16 } from '../framer.ts';
import { malformed } from '../preset.ts';

/** The headers of one connection, or of all the datagrams from one socket. */
export interface Headers {
  write(target: Address): Buffer;
  readonly read: Parser<Address>;
}

export interface Addressing {
  /** Replies name no sender, and blinksocks takes a header only with data behind it. */
  readonly isBaseAuth: boolean;
  headers(): Headers;
}

export const ssBase: Addressing = { isBaseAuth: false, headers: () => ({ write: encodeAddress, read: readAddress }) };

/** hostLen(1) ‖ host as text ‖ port u16, which the mux uses too. */
export const encodeTextAddress = ({ host, port }: Address): Buffer =>
  Buffer.concat([Buffer.of(host.length), Buffer.from(host, 'latin1'), u16(port)]);

/** `bytes` is what follows the length. */
export function decodeTextAddress(bytes: Buffer): Address {
  const host = bytes.toString('latin1', 0, bytes.length - 2);
  if (!isHostText(host)) throw malformed('the host name is empty or holds unprintable bytes');
  return { host: canonicalHost(host), port: bytes.readUInt16BE(bytes.length - 2) };
}

const BLOCK_BYTES = 16;

export function baseAuth(hash: string, password: string): Addressing {
  const key = keyFromPassword(password, BLOCK_BYTES);
  const iv = createHash('md5').update(`${password}base-auth`).digest();
  const macOf = (bytes: Buffer): Buffer => createHmac(hash, key).update(bytes).digest();
  const macBytes = macOf(NOTHING).length;

  function headers(): Headers {
    // The cipher runs on from header to header. Its state is the last whole block of ciphertext and what follows, so a
    // header that fails leaves it as it was.
    let state = iv;
    function apply(create: typeof createCipheriv | typeof createDecipheriv, bytes: Buffer): Buffer {
      const [block, tail] = [state.subarray(0, BLOCK_BYTES), state.subarray(BLOCK_BYTES)];
      const cipher = create('aes-128-cfb', key, block);
      cipher.update(create === createDecipheriv ? tail : createDecipheriv('aes-128-cfb', key, block).update(tail));
      return cipher.update(bytes);
    }
    function advance(ciphertext: Buffer): void {
      const all = Buffer.concat([state, ciphertext]);
      state = all.subarray(all.length - BLOCK_BYTES - (all.length % BLOCK_BYTES));
    }
    return {
      write(target) {
        const ciphertext = apply(createCipheriv, encodeTextAddress(target));
        advance(ciphertext);
        return Buffer.concat([ciphertext, macOf(ciphertext)]);
      },
      read(bytes) {
        if (bytes.length === 0) return undefined;
        const ciphertext = bytes.subarray(0, 3 + apply(createDecipheriv, bytes.subarray(0, 1)).readUInt8());
        const end = ciphertext.length + macBytes;
        if (bytes.length < end) return undefined;
        if (!timingSafeEqual(macOf(ciphertext), bytes.subarray(ciphertext.length, end))) {
          throw malformed('the header fails to authenticate');
        }
        const value = decodeTextAddress(apply(createDecipheriv, ciphertext).subarray(1));
        advance(ciphertext);
        return { value, end };
      },
    };
  }
  return { isBaseAuth: true, headers };
}

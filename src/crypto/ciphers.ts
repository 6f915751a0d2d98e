/** The AEAD ciphers. The native core knows each by its position here. */
export const CIPHERS = [
  'aes-128-gcm',
  'aes-192-gcm',
  'aes-256-gcm',
  'chacha20-poly1305',
  'xchacha20-poly1305',
  // Brook's: only the first 8 bytes of the nonce count, and they wrap without a carry.
  'aes-256-gcm-counter64',
] as const;
export type Cipher = (typeof CIPHERS)[number];

export const TAG_BYTES = 16;
export const LENGTH_BYTES = 2;

/** Offsets in the state of one direction of a cipher. The key comes first. */
export const STATE = { nonce: 32, cipher: 56, awaitsPayload: 57, payloadLength: 58, bytes: 60 } as const;

/** Offsets in a key to be tried. The key comes first. A `sealedBytes` of 0 stands for all that follows the salt. */
export const CANDIDATE = { keyBytes: 32, cipher: 33, usesBlake3: 34, sealedBytes: 35, bytes: 36 } as const;

/** What a session key is derived with: by HKDF-SHA1 in the 2017 edition, by BLAKE3 in that of 2022. */
export const SUBKEY_INFO = Buffer.from('ss-subkey');
export const SUBKEY_CONTEXT = Buffer.from('shadowsocks 2022 session subkey');

/** The AEAD ciphers. The native core knows each by its position here. */
export const CIPHERS = [
  'aes-128-gcm',
  'aes-192-gcm',
  'aes-256-gcm',
  'chacha20-poly1305',
  'xchacha20-poly1305',
] as const;
export type Cipher = (typeof CIPHERS)[number];

export const TAG_BYTES = 16;

import { UsageError } from '../../base/errors.ts';
import type { Cipher } from '../../crypto/ciphers.ts';

export interface Method {
  readonly name: string;
  readonly edition: 2017 | 2022;
  readonly cipher: Cipher;
  /** Also the length of a salt. */
  readonly keyBytes: number;
}

export const METHODS: readonly Method[] = [
  { name: 'chacha20-ietf-poly1305', edition: 2017, cipher: 'chacha20-poly1305', keyBytes: 32 },
  { name: 'xchacha20-ietf-poly1305', edition: 2017, cipher: 'xchacha20-poly1305', keyBytes: 32 },
  { name: 'aes-128-gcm', edition: 2017, cipher: 'aes-128-gcm', keyBytes: 16 },
  { name: 'aes-192-gcm', edition: 2017, cipher: 'aes-192-gcm', keyBytes: 24 },
  { name: 'aes-256-gcm', edition: 2017, cipher: 'aes-256-gcm', keyBytes: 32 },
  { name: '2022-blake3-aes-128-gcm', edition: 2022, cipher: 'aes-128-gcm', keyBytes: 16 },
  { name: '2022-blake3-aes-256-gcm', edition: 2022, cipher: 'aes-256-gcm', keyBytes: 32 },
  { name: '2022-blake3-chacha20-poly1305', edition: 2022, cipher: 'chacha20-poly1305', keyBytes: 32 },
];

export const DEFAULT_METHOD = 'chacha20-ietf-poly1305';

/** The names of the IANA registry, which Outline and go-shadowsocks2 accept. */
const ALIASES = new Map([
  ['aead_chacha20_poly1305', 'chacha20-ietf-poly1305'],
  ['aead_aes_128_gcm', 'aes-128-gcm'],
  ['aead_aes_192_gcm', 'aes-192-gcm'],
  ['aead_aes_256_gcm', 'aes-256-gcm'],
]);

export const UNENCRYPTED = 'none';

/** That method is no row of the table, so that nothing which makes or opens a key can come upon it. */
export function isUnencrypted(text: string): boolean {
  return /^(none|plain)$/i.test(text.trim());
}

/** Kept apart from `METHODS`, so that nothing which makes a key can come upon one. */
export interface StreamMethod {
  readonly name: string;
  readonly keyBytes: number;
  readonly ivBytes: number;
}

export const STREAM_METHODS: readonly StreamMethod[] = [
  ...[128, 192, 256].flatMap((bits) =>
    [`aes-${bits}-ctr`, `aes-${bits}-cfb`, `camellia-${bits}-cfb`].map((name) => ({
      name,
      keyBytes: bits / 8,
      ivBytes: 16,
    })),
  ),
  { name: 'chacha20-ietf', keyBytes: 32, ivBytes: 12 },
  { name: 'chacha20', keyBytes: 32, ivBytes: 8 },
  { name: 'salsa20', keyBytes: 32, ivBytes: 8 },
  { name: 'bf-cfb', keyBytes: 16, ivBytes: 8 },
  { name: 'rc4-md5', keyBytes: 16, ivBytes: 16 },
];

const OBSOLETE = /^(table|rc4|(cast5|des|idea|rc2|seed)-cfb)$/;

export function findStreamMethod(text: string): StreamMethod | undefined {
  const name = text.trim().toLowerCase();
  return STREAM_METHODS.find((known) => known.name === name);
}

export const HOW_TO_OPT_IN = `Until then, set allowStreamCipher: true beside it, or for a link or another tool's config give --allow-stream-ciphers or WINNOW_ALLOW_STREAM_CIPHERS=1`;

export function streamCipherRefusal({ name }: Pick<StreamMethod, 'name'>, advice: string): UsageError {
  return new UsageError(
    `${name} is a stream cipher, whose traffic others can alter, probe and decrypt without the password: ${advice}`,
  );
}

/** An AEAD method. */
export function findMethod(text: string): Method {
  const name = text.trim().toLowerCase();
  const method = METHODS.find((known) => known.name === (ALIASES.get(name) ?? name));
  if (method) return method;
  // In a garbled link, what stands in the cipher's place may be the password.
  const shown = /^(aes|x?chacha|camellia|salsa|rc[24]|bf-|2022-|aead_|table$)[\w-]{0,30}$/.test(name);
  const choices = METHODS.map((known) => known.name).join(', ');
  if (isUnencrypted(name)) throw new UsageError(`"${name}" encrypts nothing and has no key: use one of ${choices}`);
  const stream = findStreamMethod(name);
  if (stream) throw streamCipherRefusal(stream, `use one of ${choices}`);
  if (OBSOLETE.test(name))
    throw new UsageError(`the cipher "${name}" is obsolete and never supported: use one of ${choices}`);
  if (name.endsWith('-auth') && findStreamMethod(name.slice(0, -'-auth'.length))) {
    throw new UsageError(`one-time auth, as in "${name}", is obsolete and never supported: use one of ${choices}`);
  }
  throw new UsageError(`unknown cipher${shown ? ` "${name}"` : ''}: use one of ${choices}`);
}

export function isAead(text: string): boolean {
  const name = text.trim().toLowerCase();
  return ALIASES.has(name) || METHODS.some((known) => known.name === name);
}

// The primitives without the native core.
import { type CipherGCMTypes, createCipheriv, createDecipheriv, createHmac, hkdfSync } from 'node:crypto';
import { xchacha20poly1305 } from '@noble/ciphers/chacha.js';
import { blake3 } from '@noble/hashes/blake3.js';
import { CANDIDATE, CIPHERS, LENGTH_BYTES, STATE, SUBKEY_CONTEXT, SUBKEY_INFO, TAG_BYTES } from './ciphers.ts';
import type { Primitives } from './primitives.ts';

const KEY_BYTES = [16, 24, 32, 32, 32, 32];
const OPTIONS = { authTagLength: TAG_BYTES };

/** The parameters of the next operation. Node's two AEAD families have one interface, so one type stands for both. */
function advance(state: Buffer): { name: CipherGCMTypes; key: Buffer; nonce: Buffer } {
  const cipher = state.readUInt8(STATE.cipher);
  const nonceBytes = CIPHERS[cipher] === 'xchacha20-poly1305' ? 24 : 12;
  const nonce = Buffer.from(state.subarray(STATE.nonce, STATE.nonce + nonceBytes));
  const hasShortCounter = CIPHERS[cipher] === 'aes-256-gcm-counter64';
  for (let at = STATE.nonce; at < STATE.nonce + (hasShortCounter ? 8 : 12); at++) {
    state[at] = state.readUInt8(at) + 1;
    if (state[at] !== 0) break;
  }
  const name = hasShortCounter ? 'aes-256-gcm' : (CIPHERS[cipher] as CipherGCMTypes);
  return { name, key: state.subarray(0, KEY_BYTES[cipher]), nonce };
}

function seal(state: Buffer, plain: Buffer, out: Buffer, at: number): number {
  const { name, key, nonce } = advance(state);
  if (nonce.length === 24) out.set(xchacha20poly1305(key, nonce).encrypt(plain), at);
  else {
    const cipher = createCipheriv(name, key, nonce, OPTIONS);
    out.set(cipher.update(plain), at);
    cipher.final();
    out.set(cipher.getAuthTag(), at + plain.length);
  }
  return plain.length + TAG_BYTES;
}

function open(state: Buffer, sealed: Buffer, out: Buffer, at: number): number {
  const length = sealed.length - TAG_BYTES;
  if (length < 0) return -1;
  const { name, key, nonce } = advance(state);
  let plain: Uint8Array;
  try {
    if (nonce.length === 24) plain = xchacha20poly1305(key, nonce).decrypt(sealed);
    else {
      const decipher = createDecipheriv(name, key, nonce, OPTIONS).setAuthTag(sealed.subarray(length));
      plain = decipher.update(sealed.subarray(0, length));
      decipher.final();
    }
  } catch {
    return -1;
  }
  out.set(plain, at);
  return length;
}

function sealChunks(state: Buffer, plain: Buffer, out: Buffer, at: number, most: number): number {
  const header = Buffer.allocUnsafe(LENGTH_BYTES);
  let end = at;
  for (let from = 0; from < plain.length; from += most) {
    const payload = plain.subarray(from, from + most);
    header.writeUInt16BE(payload.length);
    end += seal(state, header, out, end);
    end += seal(state, payload, out, end);
  }
  return end - at;
}

function openChunks(
  state: Buffer,
  sealed: Buffer,
  out: Buffer,
  at: number,
  mask: number,
  progress: Int32Array,
): number {
  let consumed = 0;
  let produced = 0;
  for (;;) {
    progress.set([consumed, produced]);
    const isPayload = state[STATE.awaitsPayload] === 1;
    const length = isPayload ? state.readUInt16BE(STATE.payloadLength) & mask : LENGTH_BYTES;
    const piece = sealed.subarray(consumed, consumed + length + TAG_BYTES);
    if (piece.length < length + TAG_BYTES) return 1;
    if ((isPayload ? open(state, piece, out, at + produced) : open(state, piece, state, STATE.payloadLength)) < 0)
      return 0;
    consumed += piece.length;
    if (isPayload) produced += length;
    state[STATE.awaitsPayload] = isPayload ? 0 : 1;
  }
}

function hkdfSha1(key: Buffer, salt: Buffer, info: Buffer, out: Buffer): void {
  out.set(new Uint8Array(hkdfSync('sha1', key, salt, info, key.length)));
}

function blake3Derive(key: Buffer, salt: Buffer, context: Buffer, out: Buffer): void {
  out.set(blake3(Buffer.concat([key, salt]), { context, dkLen: key.length }));
}

function findKey(table: Buffer, order: Uint32Array, bytes: Buffer, tried: number): number {
  const state = Buffer.allocUnsafe(STATE.bytes);
  for (const index of order) {
    const candidate = table.subarray(index * CANDIDATE.bytes);
    const saltBytes = candidate.readUInt8(CANDIDATE.keyBytes);
    const sealedBytes = candidate.readUInt8(CANDIDATE.sealedBytes);
    const end = sealedBytes ? saltBytes + sealedBytes : bytes.length;
    if (end <= tried || end > bytes.length || end < saltBytes + TAG_BYTES) continue;

    const [key, salt] = [candidate.subarray(0, saltBytes), bytes.subarray(0, saltBytes)];
    state.fill(0)[STATE.cipher] = candidate.readUInt8(CANDIDATE.cipher);
    if (candidate[CANDIDATE.usesBlake3]) blake3Derive(key, salt, SUBKEY_CONTEXT, state);
    else hkdfSha1(key, salt, SUBKEY_INFO, state);
    if (open(state, bytes.subarray(saltBytes, end), Buffer.allocUnsafe(end), 0) >= 0) return index;
  }
  return -1;
}

function saltedState(master: Buffer, salt: Buffer): Buffer {
  const state = Buffer.alloc(STATE.bytes);
  state[STATE.cipher] = master.readUInt8(STATE.cipher);
  hkdfSha1(master.subarray(0, salt.length), salt, SUBKEY_INFO, state);
  return state;
}

export const portable: Primitives = {
  seal,
  open,
  sealDatagram(state, salted, bytes, start, end) {
    seal(salted ? saltedState(state, bytes.subarray(0, start)) : state, bytes.subarray(start, end), bytes, start);
  },
  openDatagram(state, salted, bytes, start, out) {
    if (bytes.length < start + TAG_BYTES) return -1;
    return open(salted ? saltedState(state, bytes.subarray(0, start)) : state, bytes.subarray(start), out, 0);
  },
  sealChunks,
  openChunks,
  findKey,
  hkdfSha1,
  blake3Derive,
  hkdfSha256(key, salt, info, out) {
    const extracted = createHmac('sha256', salt).update(key).digest();
    out.set(createHmac('sha256', extracted).update(info).update(Buffer.of(1)).digest());
  },
  hmacSha1(key, message, out) {
    out.set(createHmac('sha1', key).update(message).digest());
  },
  encryptBlock(key, block, out) {
    out.set(createCipheriv(`aes-${8 * key.length}-ecb`, key, null).update(block.subarray(0, 16)));
  },
  decryptBlock(key, block, out) {
    const decipher = createDecipheriv(`aes-${8 * key.length}-ecb`, key, null).setAutoPadding(false);
    out.set(decipher.update(block.subarray(0, 16)));
  },
};

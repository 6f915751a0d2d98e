// 2017:         salt ‖ seal(address ‖ data)
// 2022, AES:    AES(header) ‖ identity headers ‖ seal(body), keyed by the session id, with header[4..16] as the nonce
// 2022, ChaCha: nonce(24) ‖ XChaCha20-Poly1305(header ‖ body)
//
// header: session id(8) ‖ packet id(u64)
// body:   stamp ‖ in a reply, the client's session id(8) ‖ padding length(u16) ‖ padding ‖ address ‖ data
import { STATE, TAG_BYTES } from '../../crypto/ciphers.ts';
import { primitives } from '../../crypto/primitives.ts';
import { fillRandom } from '../../crypto/random.ts';
import { newState, resetState } from '../../crypto/state.ts';
import { type Address, readAddress, writeAddress } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { Secret } from './secret.ts';
import { IDENTITY_BYTES, sessionState } from './subkeys.ts';
import { clockOffset, FROM_CLIENT, FROM_SERVER, readU64, STAMP_BYTES, writeStamp, writeU64 } from './timestamp.ts';

const SESSION_ID_BYTES = 8;
const HEADER_BYTES = 16;
const XNONCE_BYTES = 24;

const state = newState('aes-128-gcm');
const header = Buffer.allocUnsafeSlow(HEADER_BYTES);
const headerSessionId = header.subarray(0, SESSION_ID_BYTES);
const block = Buffer.allocUnsafeSlow(IDENTITY_BYTES);

/** An opened datagram. Its buffers are borrowed. */
export interface Datagram {
  readonly address: Address;
  readonly data: Buffer;
}

export interface SaltedDatagram extends Datagram {
  readonly salt: Buffer;
}

export interface SessionDatagram extends Datagram {
  /** Session ids are in hex. */
  readonly session: string;
  readonly packet: number;
  readonly clockOffset: number;
  /** The session that a reply is for. Absent in a request. */
  readonly answers: string | undefined;
}

function addressIn(plain: Buffer, at: number): { address: Address; data: Buffer } {
  const parsed = readAddress(plain, at);
  if (!parsed) throw new NetError('EPROTO', 'the datagram ends inside its address');
  return { address: parsed.value, data: plain.subarray(parsed.end) };
}

/** Returns the sealed datagram, which lies in `out`. Its salt joins `salts`, so that it cannot be reflected. */
export function sealSalted(
  secret: Secret,
  to: Address,
  data: Buffer,
  out: Buffer,
  salts: { add(salt: Buffer): unknown },
  prefix?: Buffer,
): Buffer {
  const at = secret.method.keyBytes;
  fillRandom(out, 0, at);
  prefix?.copy(out);
  const salt = out.subarray(0, at);
  salts.add(salt);
  const dataAt = writeAddress(to, out, at);
  const plain = out.subarray(at, dataAt + data.copy(out, dataAt));
  return out.subarray(0, at + primitives.seal(sessionState(secret, salt, state), plain, out, at));
}

/** Nothing unless it was sealed with `secret`. Throws if it was, and is malformed. */
export function openSalted(secret: Secret, sealed: Buffer, out: Buffer): SaltedDatagram | undefined {
  const { keyBytes } = secret.method;
  if (sealed.length < keyBytes + TAG_BYTES) return undefined;
  const salt = sealed.subarray(0, keyBytes);
  const length = primitives.open(sessionState(secret, salt, state), sealed.subarray(keyBytes), out, 0);
  if (length < 0) return undefined;
  const { address, data } = addressIn(out.subarray(0, length), 0);
  return { address, data, salt };
}

function usesAes({ method }: Secret): boolean {
  return method.cipher !== 'chacha20-poly1305';
}

/** For the session and packet in `header`. */
function aesState(secret: Secret): Buffer {
  sessionState(secret, headerSessionId, state);
  header.copy(state, STATE.nonce, 4);
  return state;
}

function chachaState({ key }: Secret, datagram: Buffer): Buffer {
  key.copy(resetState(state, 'xchacha20-poly1305'));
  datagram.copy(state, STATE.nonce, 0, XNONCE_BYTES);
  return state;
}

function maskWithHeader(identity: Buffer, out: Buffer): Buffer {
  for (let i = 0; i < IDENTITY_BYTES; i++) out[i] = (identity[i] as number) ^ (header[i] as number);
  return out;
}

/** The sending half of a 2022 session. */
export class SessionSealer {
  readonly id: string;
  private readonly secret: Secret;
  private readonly identities: readonly Buffer[];
  private readonly answers: string | undefined;
  private packet = 0;

  /** A client gives its `identities`, as for `writeRequest`; a server gives the session that it `answers`. */
  constructor(secret: Secret, identities: readonly Buffer[], answers?: string) {
    this.secret = secret;
    this.identities = identities;
    this.answers = answers;
    fillRandom(header, 0, SESSION_ID_BYTES);
    this.id = headerSessionId.toString('hex');
  }

  /** Returns the sealed datagram, which lies in `out`. */
  seal(address: Address, data: Buffer, out: Buffer): Buffer {
    const { secret, identities } = this;
    writeU64(this.packet++, header, header.write(this.id, 'hex'));
    if (!usesAes(secret)) {
      fillRandom(out, 0, XNONCE_BYTES);
      const end = this.writeBody(address, data, out, XNONCE_BYTES + header.copy(out, XNONCE_BYTES));
      primitives.seal(chachaState(secret, out), out.subarray(XNONCE_BYTES, end), out, XNONCE_BYTES);
      return out.subarray(0, end + TAG_BYTES);
    }
    primitives.encryptBlock(identities.length > 0 ? (secret.identityKeys[0] as Buffer) : secret.key, header, out);
    let at = HEADER_BYTES;
    for (const [index, identity] of identities.entries()) {
      primitives.encryptBlock(secret.identityKeys[index] as Buffer, maskWithHeader(identity, block), out.subarray(at));
      at += IDENTITY_BYTES;
    }
    const end = this.writeBody(address, data, out, at);
    primitives.seal(aesState(secret), out.subarray(at, end), out, at);
    return out.subarray(0, end + TAG_BYTES);
  }

  private writeBody(address: Address, data: Buffer, out: Buffer, start: number): number {
    let at = writeStamp(this.answers ? FROM_SERVER : FROM_CLIENT, out, start);
    if (this.answers) at += out.write(this.answers, at, 'hex');
    at = writeAddress(address, out, out.writeUInt16BE(0, at));
    return at + data.copy(out, at);
  }
}

/** The identity that a request claims, in hex. */
export function readIdentity(identityKey: Buffer, sealed: Buffer): string | undefined {
  if (sealed.length < HEADER_BYTES + IDENTITY_BYTES) return undefined;
  primitives.decryptBlock(identityKey, sealed, header);
  primitives.decryptBlock(identityKey, sealed.subarray(HEADER_BYTES), block);
  return maskWithHeader(block, block).toString('hex');
}

/** Leaves the header in `header`, and returns the body. */
function openBody(secret: Secret, identityKey: Buffer | undefined, sealed: Buffer, out: Buffer): Buffer | undefined {
  if (sealed.length < XNONCE_BYTES + TAG_BYTES) return undefined;
  if (usesAes(secret)) {
    primitives.decryptBlock(identityKey ?? secret.key, sealed, header);
    const at = HEADER_BYTES + (identityKey ? IDENTITY_BYTES : 0);
    const length = primitives.open(aesState(secret), sealed.subarray(at), out, 0);
    return length < 0 ? undefined : out.subarray(0, length);
  }
  const length = primitives.open(chachaState(secret, sealed), sealed.subarray(XNONCE_BYTES), out, 0);
  return length < HEADER_BYTES ? undefined : out.subarray(out.copy(header), length);
}

/** Nothing unless it was sealed with `secret` by the side that `type` names. Throws if it was, and is malformed. */
export function openSession(secret: Secret, type: number, sealed: Buffer, out: Buffer): SessionDatagram | undefined {
  const isReply = type === FROM_SERVER;
  const body = openBody(secret, isReply ? undefined : secret.identityKeys[0], sealed, out);
  if (body?.[0] !== type) return undefined;
  const paddingAt = STAMP_BYTES + (isReply ? SESSION_ID_BYTES : 0);
  if (body.length < paddingAt + 2) throw new NetError('EPROTO', 'the datagram ends inside its header');
  const { address, data } = addressIn(body, paddingAt + 2 + body.readUInt16BE(paddingAt));
  return {
    address,
    data,
    session: headerSessionId.toString('hex'),
    packet: readU64(header, SESSION_ID_BYTES),
    clockOffset: clockOffset(body),
    answers: isReply ? body.toString('hex', STAMP_BYTES, paddingAt) : undefined,
  };
}

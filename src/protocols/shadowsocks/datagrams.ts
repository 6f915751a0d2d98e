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
const masterStates = new WeakMap<Secret, Buffer>();
/** By their length. */
const saltCopies: Buffer[] = [];

/** What would otherwise be worked out for each datagram of a session that has authenticated. */
interface KnownSession {
  readonly secret: Secret;
  readonly high: number;
  readonly low: number;
  readonly id: string;
  /** For AES. */
  readonly state: Buffer | undefined;
}

/** Ids are random, so their low bits choose the slot. Two that share one only lose the saving. */
const KNOWN_SESSIONS = 16_384;
let knownSessions: (KnownSession | undefined)[] | undefined;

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

/** `plain` goes on after `end`, with bytes that are not the datagram's. */
function addressIn(plain: Buffer, at: number, end: number): Datagram {
  const parsed = at < end ? readAddress(plain, at) : undefined;
  if (!parsed || parsed.end > end) throw new NetError('EPROTO', 'the datagram ends inside its address');
  return { address: parsed.value, data: plain.subarray(parsed.end, end) };
}

/** For a few bytes, where `Buffer.copy` would spend longer on making a view. */
function copyShort(source: Buffer, from: number, length: number, out: Buffer, at: number): number {
  for (let i = 0; i < length; i++) out[at + i] = source[from + i] as number;
  return at + length;
}

function masterState(secret: Secret): Buffer {
  let master = masterStates.get(secret);
  if (!master) {
    master = newState(secret.method.cipher);
    secret.key.copy(master);
    masterStates.set(secret, master);
  }
  return master;
}

/** Valid until the next call. */
function saltOf(datagram: Buffer, length: number): Buffer {
  saltCopies[length] ??= Buffer.allocUnsafeSlow(length);
  copyShort(datagram, 0, length, saltCopies[length], 0);
  return saltCopies[length];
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
  salts.add(saltOf(out, at));
  const dataAt = writeAddress(to, out, at);
  const end = dataAt + data.copy(out, dataAt);
  primitives.sealDatagram(masterState(secret), 1, out, at, end);
  return out.subarray(0, end + TAG_BYTES);
}

/** Nothing unless it was sealed with `secret`. Throws if it was, and is malformed. */
export function openSalted(secret: Secret, sealed: Buffer, out: Buffer): SaltedDatagram | undefined {
  const { keyBytes } = secret.method;
  const length = primitives.openDatagram(masterState(secret), 1, sealed, keyBytes, out);
  if (length < 0) return undefined;
  const { address, data } = addressIn(out, 0, length);
  return { address, data, salt: saltOf(sealed, keyBytes) };
}

function usesAes({ method }: Secret): boolean {
  return method.cipher !== 'chacha20-poly1305';
}

/** Gives a session's state the nonce of the packet in `header`. */
function atPacket(session: Buffer): Buffer {
  copyShort(header, 4, HEADER_BYTES - 4, session, STATE.nonce);
  return session;
}

function chachaState({ key }: Secret, datagram: Buffer): Buffer {
  key.copy(resetState(state, 'xchacha20-poly1305'));
  copyShort(datagram, 0, XNONCE_BYTES, state, STATE.nonce);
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
  private readonly idBytes: Buffer;
  private readonly answers: Buffer | undefined;
  /** For AES. */
  private readonly state: Buffer | undefined;
  private packet = 0;

  /** A client gives its `identities`, as for `writeRequest`; a server gives the session that it `answers`. */
  constructor(secret: Secret, identities: readonly Buffer[], answers?: string) {
    this.secret = secret;
    this.identities = identities;
    this.answers = answers ? Buffer.from(answers, 'hex') : undefined;
    fillRandom(header, 0, SESSION_ID_BYTES);
    this.id = headerSessionId.toString('hex');
    this.idBytes = Buffer.from(headerSessionId);
    this.state = usesAes(secret) ? sessionState(secret, headerSessionId) : undefined;
  }

  /** Returns the sealed datagram, which lies in `out`. */
  seal(address: Address, data: Buffer, out: Buffer): Buffer {
    const { secret, identities } = this;
    writeU64(this.packet++, header, copyShort(this.idBytes, 0, SESSION_ID_BYTES, header, 0));
    if (!this.state) {
      fillRandom(out, 0, XNONCE_BYTES);
      const end = this.writeBody(address, data, out, XNONCE_BYTES + header.copy(out, XNONCE_BYTES));
      primitives.sealDatagram(chachaState(secret, out), 0, out, XNONCE_BYTES, end);
      return out.subarray(0, end + TAG_BYTES);
    }
    primitives.encryptBlock(identities.length > 0 ? (secret.identityKeys[0] as Buffer) : secret.key, header, out);
    let at = HEADER_BYTES;
    for (const [index, identity] of identities.entries()) {
      primitives.encryptBlock(secret.identityKeys[index] as Buffer, maskWithHeader(identity, block), out.subarray(at));
      at += IDENTITY_BYTES;
    }
    const end = this.writeBody(address, data, out, at);
    primitives.sealDatagram(atPacket(this.state), 0, out, at, end);
    return out.subarray(0, end + TAG_BYTES);
  }

  private writeBody(address: Address, data: Buffer, out: Buffer, start: number): number {
    let at = writeStamp(this.answers ? FROM_SERVER : FROM_CLIENT, out, start);
    if (this.answers) at = copyShort(this.answers, 0, SESSION_ID_BYTES, out, at);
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

const slotOfHeader = (): number => header.readInt32BE(4) & (KNOWN_SESSIONS - 1);

/** The session in `header`. */
function knownSession(secret: Secret): KnownSession | undefined {
  const known = knownSessions?.[slotOfHeader()];
  const isSame =
    known?.secret === secret && known.high === header.readInt32BE(0) && known.low === header.readInt32BE(4);
  return isSame ? known : undefined;
}

function learnSession(secret: Secret): KnownSession {
  const known = {
    secret,
    high: header.readInt32BE(0),
    low: header.readInt32BE(4),
    id: headerSessionId.toString('hex'),
    state: usesAes(secret) ? sessionState(secret, headerSessionId) : undefined,
  };
  knownSessions ??= new Array(KNOWN_SESSIONS);
  knownSessions[slotOfHeader()] = known;
  return known;
}

/** Leaves the header in `header` and the body at the start of `out`. Returns the body's length, or -1. */
function openBody(secret: Secret, identityKey: Buffer | undefined, sealed: Buffer, out: Buffer): number {
  if (sealed.length < XNONCE_BYTES + TAG_BYTES) return -1;
  if (usesAes(secret)) {
    primitives.decryptBlock(identityKey ?? secret.key, sealed, header);
    const session = knownSession(secret)?.state ?? sessionState(secret, headerSessionId, state);
    return primitives.openDatagram(
      atPacket(session),
      0,
      sealed,
      HEADER_BYTES + (identityKey ? IDENTITY_BYTES : 0),
      out,
    );
  }
  const length = primitives.openDatagram(chachaState(secret, sealed), 0, sealed, XNONCE_BYTES, out);
  if (length < HEADER_BYTES) return -1;
  copyShort(out, 0, HEADER_BYTES, header, 0);
  out.copyWithin(0, HEADER_BYTES, length);
  return length - HEADER_BYTES;
}

/** Nothing unless it was sealed with `secret` by the side that `type` names. Throws if it was, and is malformed. */
export function openSession(secret: Secret, type: number, sealed: Buffer, out: Buffer): SessionDatagram | undefined {
  const isReply = type === FROM_SERVER;
  const length = openBody(secret, isReply ? undefined : secret.identityKeys[0], sealed, out);
  if (length <= 0 || out[0] !== type) return undefined;
  const paddingAt = STAMP_BYTES + (isReply ? SESSION_ID_BYTES : 0);
  if (length < paddingAt + 2) throw new NetError('EPROTO', 'the datagram ends inside its header');
  const { address, data } = addressIn(out, paddingAt + 2 + out.readUInt16BE(paddingAt), length);
  return {
    address,
    data,
    session: (knownSession(secret) ?? learnSession(secret)).id,
    packet: readU64(header, SESSION_ID_BYTES),
    clockOffset: clockOffset(out),
    answers: isReply ? out.toString('hex', STAMP_BYTES, paddingAt) : undefined,
  };
}

// What stands before the chunks of a connection.
//
// 2017 request:  salt ‖ chunks of (address ‖ data)           response: salt ‖ chunks
// 2022 request:  salt ‖ identity headers ‖ seal(stamp ‖ length u16) ‖ seal(address ‖ padding length u16 ‖ padding ‖ data)
// 2022 response: salt ‖ seal(stamp ‖ request salt ‖ length u16) ‖ seal(data)
import { LENGTH_BYTES, TAG_BYTES } from '../../crypto/ciphers.ts';
import { primitives } from '../../crypto/primitives.ts';
import { randomBelow } from '../../crypto/random.ts';
import { type Address, encodeAddress, MAX_ADDRESS_BYTES, readAddress, writeAddress } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { Parsed } from '../../net/gather.ts';
import { copyOf } from '../../net/scratch.ts';
import { CHUNK_OVERHEAD_BYTES, expectPayload, maxPayload } from './chunks.ts';
import type { Method } from './methods.ts';
import type { Secret } from './secret.ts';
import { IDENTITY_BYTES, identitySubkey, sessionState } from './subkeys.ts';
import { clockOffset, FROM_CLIENT, FROM_SERVER, isTimely, STAMP_BYTES, writeStamp } from './timestamp.ts';

const MAX_PADDING_BYTES = 900;
/** Other senders may pad more than we do, up to what the header holds. */
export const MAX_TARGET_BYTES = MAX_ADDRESS_BYTES + LENGTH_BYTES + 0xffff;

const header = Buffer.allocUnsafeSlow(STAMP_BYTES + 32 + LENGTH_BYTES);

/** An opening that has been written, with as much of the first data as its first payload holds. */
export interface Opening {
  /** Seals the chunks that follow. */
  readonly state: Buffer;
  readonly end: number;
  readonly taken: number;
}

/** The first sealed piece of a request: a 2017 length, or a 2022 header. */
export function firstPieceBytes({ edition }: Method): number {
  return (edition === 2022 ? STAMP_BYTES : 0) + LENGTH_BYTES + TAG_BYTES;
}

/** Seals in place the first piece, at `at`, and the payload that lies after it up to `end`. */
function sealOpening(state: Buffer, out: Buffer, at: number, payloadAt: number, end: number): number {
  out.writeUInt16BE(end - payloadAt, payloadAt - TAG_BYTES - LENGTH_BYTES);
  primitives.seal(state, out.subarray(at, payloadAt - TAG_BYTES), out, at);
  return payloadAt + primitives.seal(state, out.subarray(payloadAt, end), out, payloadAt);
}

/** `identities` has, for each identity key, the `identityOf` the key that follows it. */
export function writeRequest(
  secret: Secret,
  identities: readonly Buffer[],
  { salt, target, data }: { salt: Buffer; target: Address; data: Buffer },
  out: Buffer,
): Opening {
  const { method, identityKeys } = secret;
  let at = salt.copy(out);
  for (const [index, identityKey] of identityKeys.entries()) {
    primitives.encryptBlock(identitySubkey(identityKey, salt), identities[index] as Buffer, out.subarray(at));
    at += IDENTITY_BYTES;
  }
  const payloadAt = at + firstPieceBytes(method);
  let dataAt = writeAddress(target, out, payloadAt);
  if (method.edition === 2022) {
    writeStamp(FROM_CLIENT, out, at);
    const padding = data.length > 0 ? 0 : 1 + randomBelow(MAX_PADDING_BYTES);
    dataAt = out.writeUInt16BE(padding, dataAt) + padding;
    out.fill(0, dataAt - padding, dataAt);
  }
  const taken = data.copy(out, dataAt, 0, payloadAt + maxPayload(method) - dataAt);
  const state = sessionState(secret, salt);
  return { state, taken, end: sealOpening(state, out, at, payloadAt, dataAt + taken) };
}

/** `data` is not empty. Only the 2022 edition has a `requestSalt`. */
export function writeResponse(
  secret: Secret,
  salt: Buffer,
  requestSalt: Buffer | undefined,
  data: Buffer,
  out: Buffer,
): Opening {
  const state = sessionState(secret, salt);
  const at = salt.copy(out);
  if (!requestSalt) return { state, taken: 0, end: at };
  requestSalt.copy(out, writeStamp(FROM_SERVER, out, at));
  const payloadAt = responseOpeningBytes(secret.method);
  const taken = data.copy(out, payloadAt, 0, maxPayload(secret.method));
  return { state, taken, end: sealOpening(state, out, at, payloadAt, payloadAt + taken) };
}

/** A request up to its first payload. */
export interface RequestHead {
  readonly salt: Buffer;
  readonly state: Buffer;
  readonly payloadBytes: number;
  /** Always 0 in the 2017 edition. */
  readonly clockOffset: number;
}

export function requestHeadBytes({ method, identityKeys }: Secret): number {
  return method.keyBytes + identityKeys.length * IDENTITY_BYTES + firstPieceBytes(method);
}

/** Nothing unless `bytes` starts with a request that was sealed with `secret`. */
export function readRequestHead(secret: Secret, bytes: Buffer): RequestHead | undefined {
  const { method } = secret;
  const end = requestHeadBytes(secret);
  if (bytes.length < end) return undefined;
  const salt = bytes.subarray(0, method.keyBytes);
  const state = sessionState(secret, salt);
  const length = primitives.open(state, bytes.subarray(end - firstPieceBytes(method), end), header, 0);
  if (length < 0 || (method.edition === 2022 && header[0] !== FROM_CLIENT)) return undefined;
  const payloadBytes = header.readUInt16BE(length - LENGTH_BYTES);
  expectPayload(state, payloadBytes);
  return {
    salt: copyOf(salt),
    state,
    payloadBytes,
    clockOffset: method.edition === 2022 ? clockOffset(header) : 0,
  };
}

/** Reads the target from the opened bytes of a request. */
export function readTarget({ edition }: Method, head: RequestHead, plain: Buffer): Parsed<Address> | undefined {
  const address = readAddress(plain);
  if (edition === 2017) return address;
  // A payload is delivered whole, and this one has to hold all of the header.
  if (address && address.end + LENGTH_BYTES < head.payloadBytes) {
    const end = address.end + LENGTH_BYTES + plain.readUInt16BE(address.end);
    if (end <= head.payloadBytes) return { value: address.value, end };
  }
  throw new NetError('EPROTO', 'the request header is cut short, or has neither data nor padding');
}

export function responseOpeningBytes(method: Method): number {
  return method.edition === 2022 ? 2 * method.keyBytes + firstPieceBytes(method) : method.keyBytes;
}

/** What a request adds to the data that leaves with it. */
export function requestOverhead(secret: Secret, target: Address): number {
  const paddingLength = secret.method.edition === 2022 ? LENGTH_BYTES : 0;
  return requestHeadBytes(secret) + encodeAddress(target).length + paddingLength + TAG_BYTES;
}

export function responseOverhead(method: Method): number {
  return responseOpeningBytes(method) + (method.edition === 2022 ? TAG_BYTES : CHUNK_OVERHEAD_BYTES);
}

/** Returns the state that opens the chunks. */
export function readResponseOpening(secret: Secret, requestSalt: Buffer, opening: Buffer): Buffer {
  const { keyBytes, edition } = secret.method;
  const state = sessionState(secret, opening.subarray(0, keyBytes));
  if (edition === 2017) return state;
  if (primitives.open(state, opening.subarray(keyBytes), header, 0) < 0) throw forgery();
  if (header[0] !== FROM_SERVER || !requestSalt.equals(header.subarray(STAMP_BYTES, STAMP_BYTES + keyBytes))) {
    throw new NetError('EPROTO', 'the reply belongs to another request');
  }
  const offset = clockOffset(header);
  if (!isTimely(offset)) throw new NetError('EPROTO', `the server's clock is ${offset} s from ours`);
  expectPayload(state, header.readUInt16BE(STAMP_BYTES + keyBytes));
  return state;
}

export function forgery(): NetError {
  return new NetError('EPROTO', 'received bytes that were not sealed with this key');
}

// SOCKS5 (RFC 1928) and its login (RFC 1929), without I/O.
//
//   greeting   5 ‖ count ‖ methods                          answered by   5 ‖ method
//   login      1 ‖ length ‖ name ‖ length ‖ password        answered by   1 ‖ status
//   request    5 ‖ command ‖ 0 ‖ address                    answered by   5 ‖ reply ‖ 0 ‖ address
//   datagram   0 ‖ 0 ‖ fragment ‖ address ‖ payload
import { codeOf } from '../../base/errors.ts';
import { type Address, encodeAddress, readAddress, writeAddress } from '../../net/address.ts';
import { NetError, type NetErrorCode, TargetError } from '../../net/errors.ts';
import type { Parsed } from '../../net/gather.ts';
import type { Credentials } from '../proxy/users.ts';

const VERSION = 5;
const LOGIN_VERSION = 1;
const ADDRESS_TYPES = [1, 3, 4];

/** The longest message, which is a login. */
export const MAX_MESSAGE_BYTES = 3 + 2 * 255;

/** Stands for an address that the sender does not know and the receiver does not need. */
export const NOWHERE: Address = { host: '0.0.0.0', port: 0 };

export const METHOD = { none: 0, password: 2, unacceptable: 0xff } as const;
/** SOCKS4 has the first two, under the same numbers. */
export const COMMAND = { connect: 1, bind: 2, associate: 3 } as const;
export const REPLY = {
  succeeded: 0,
  failure: 1,
  notAllowed: 2,
  networkUnreachable: 3,
  hostUnreachable: 4,
  refused: 5,
  expired: 6,
  commandUnsupported: 7,
  addressTypeUnsupported: 8,
} as const;

const REPLY_BY_ERROR: Record<string, number> = {
  EBLOCKED: REPLY.notAllowed,
  ENETUNREACH: REPLY.networkUnreachable,
  EHOSTUNREACH: REPLY.hostUnreachable,
  ENOTFOUND: REPLY.hostUnreachable,
  ECONNREFUSED: REPLY.refused,
  ETIMEDOUT: REPLY.expired,
  EUNSUPPORTED: REPLY.commandUnsupported,
};

const ERROR_BY_REPLY: Record<number, [NetErrorCode, string]> = {
  // SOCKS5 has no reply for a name that does not resolve, and microsocks gives this one.
  [REPLY.failure]: ['EHOSTUNREACH', 'a general failure'],
  [REPLY.notAllowed]: ['EBLOCKED', 'that its rules refuse the target'],
  [REPLY.networkUnreachable]: ['ENETUNREACH', 'an unreachable network'],
  [REPLY.hostUnreachable]: ['EHOSTUNREACH', 'an unreachable host'],
  [REPLY.refused]: ['ECONNREFUSED', 'a refused connection'],
  [REPLY.expired]: ['ETIMEDOUT', 'no answer in time'],
  [REPLY.addressTypeUnsupported]: ['ENETUNREACH', 'that it cannot reach this kind of address'],
};

function errorFor(reply: number): Error {
  if (reply === REPLY.commandUnsupported) return new NetError('EUNSUPPORTED', 'the proxy does not serve this command');
  const [code, what] = ERROR_BY_REPLY[reply] ?? ['EHOSTUNREACH', `failure ${reply}`];
  return new TargetError(code, `the proxy reports ${what}`);
}

class AddressTypeError extends NetError {}

export function replyFor(error: unknown): number {
  if (error instanceof AddressTypeError) return REPLY.addressTypeUnsupported;
  return REPLY_BY_ERROR[codeOf(error) ?? ''] ?? REPLY.failure;
}

function checkVersion(bytes: Buffer, version: number): void {
  if (bytes.length > 0 && bytes[0] !== version) {
    throw new NetError('EPROTO', `a SOCKS5 message has version ${bytes[0]} instead of ${version}`);
  }
}

/** Copies the field whose length is the byte at `offset`. */
function readCounted(bytes: Buffer, offset: number): Parsed<Buffer> | undefined {
  const end = offset + 1 + (bytes[offset] ?? 0);
  return end > bytes.length ? undefined : { value: Buffer.from(bytes.subarray(offset + 1, end)), end };
}

/** The methods on offer. */
export function readGreeting(bytes: Buffer): Parsed<Buffer> | undefined {
  checkVersion(bytes, VERSION);
  return readCounted(bytes, 1);
}

export function encodeGreeting(methods: readonly number[]): Buffer {
  return Buffer.of(VERSION, methods.length, ...methods);
}

export function readChoice(bytes: Buffer): Parsed<number> | undefined {
  checkVersion(bytes, VERSION);
  return bytes.length < 2 ? undefined : { value: bytes.readUInt8(1), end: 2 };
}

export function encodeChoice(method: number): Buffer {
  return Buffer.of(VERSION, method);
}

export function readLogin(bytes: Buffer): Parsed<Credentials> | undefined {
  checkVersion(bytes, LOGIN_VERSION);
  const name = readCounted(bytes, 1);
  const password = name && readCounted(bytes, name.end);
  return name && password && { value: { name: name.value, password: password.value }, end: password.end };
}

export function encodeLogin({ name, password }: Credentials): Buffer {
  return Buffer.concat([Buffer.of(LOGIN_VERSION, name.length), name, Buffer.of(password.length), password]);
}

/** Whether the login was accepted. The version is not checked, since proxies write either 1 or 5. */
export function readLoginStatus(bytes: Buffer): Parsed<boolean> | undefined {
  return bytes.length < 2 ? undefined : { value: bytes[1] === 0, end: 2 };
}

export function encodeLoginStatus(accepted: boolean): Buffer {
  return Buffer.of(LOGIN_VERSION, accepted ? 0 : 1);
}

/** A request, whose `code` is a COMMAND, or its answer, whose `code` is a REPLY. */
export interface Message {
  readonly code: number;
  readonly address: Address;
}

export function readMessage(bytes: Buffer): Parsed<Message> | undefined {
  checkVersion(bytes, VERSION);
  const type = bytes[3];
  if (type === undefined) return undefined;
  if (!ADDRESS_TYPES.includes(type)) throw new AddressTypeError('EPROTO', `unknown address type ${type}`);
  const address = readAddress(bytes, 3);
  return address && { value: { code: bytes.readUInt8(1), address: address.value }, end: address.end };
}

/** The address in a reply of success. Throws for any other, whose address may be missing or malformed. */
export function readReply(bytes: Buffer): Parsed<Address> | undefined {
  checkVersion(bytes, VERSION);
  if (bytes[1]) throw errorFor(bytes[1]);
  return readAddress(bytes, 3);
}

export function encodeMessage({ code, address }: Message): Buffer {
  return Buffer.concat([Buffer.of(VERSION, code, 0), encodeAddress(address)]);
}

/** The payload starts at `end`. Throws for a fragment too: RFC 1928 lets a relay drop those. */
export function readDatagram(bytes: Buffer): Parsed<Address> {
  const header = readAddress(bytes, 3);
  if (!header) throw new NetError('EPROTO', 'a SOCKS5 datagram ends within its header');
  if (bytes[2] !== 0) throw new NetError('EPROTO', 'a SOCKS5 datagram is a fragment');
  return header;
}

/** Returns the part of `out` that holds the datagram. `out` must have room for all of it. */
export function writeDatagram(address: Address, payload: Buffer, out: Buffer): Buffer {
  out.writeUIntBE(0, 0, 3);
  const payloadAt = writeAddress(address, out, 3);
  out.set(payload, payloadAt);
  return out.subarray(0, payloadAt + payload.length);
}

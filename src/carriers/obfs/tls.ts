// The TLS disguise: what looks like a resumed TLS 1.2 handshake. Nothing is encrypted.
//   client: ClientHello, whose first extension is a session ticket that holds the first bytes
//   server: ServerHello ‖ ChangeCipherSpec ‖ a handshake record that holds the first bytes
//   then both: application-data records
import { randomBytes } from 'node:crypto';
import { NetError } from '../../net/errors.ts';
import type { Disguise } from './disguise.ts';

const hex = (text: string): Buffer => Buffer.from(text.replaceAll(' ', ''), 'hex');

const SUITES = hex(
  'c02c c030 009f cca9 cca8 ccaa c02b c02f 009e c024 c028 006b c023 c027 ' +
    '0067 c00a c014 0039 c009 c013 0033 009d 009c 003d 003c 0035 002f 00ff',
);
/** Point formats, groups, signature algorithms, encrypt-then-MAC, extended master secret. */
const LAST_EXTENSIONS = hex(
  '000b 0004 03 010002  000a 000a 0008 001d 0017 0019 0018  000d 0020 001e ' +
    '0601 0602 0603 0501 0502 0503 0401 0402 0403 0301 0302 0303 0201 0202 0203  0016 0000  0017 0000',
);
const SERVER_HELLO_START = hex('16 0301 005b  02 000057 0303');
/** The plugin gives its three extensions a total length of 0, and so do we: there is one fingerprint, not two. */
const SERVER_HELLO_END = hex('cca8 00 0000  ff01 0001 00  0017 0000  000b 0002 0100   14 0303 0001 01   16 0303');
const SESSION_ID_AT = 44;
const TICKET_AT = 138;
const TICKET_TYPE = 0x23;
const SERVER_PAYLOAD_AT = 107;

const foreign = (): Error => new NetError('EPROTO', "the peer does not speak simple-obfs's TLS");

/** `parts` behind their length in two bytes. */
function sized(...parts: Buffer[]): Buffer {
  const out = Buffer.concat([Buffer.alloc(2), ...parts]);
  out.writeUInt16BE(out.length - 2);
  return out;
}

/** The time, 28 random bytes, and the length of the session id. */
function helloRandom(): Buffer {
  const out = randomBytes(33);
  out.writeUInt32BE(Math.floor(Date.now() / 1000) >>> 0);
  out[32] = 32;
  return out;
}

export function tlsClient(host: string): Disguise {
  const serverName = Buffer.concat([hex('0000'), sized(sized(hex('00'), sized(Buffer.from(host, 'latin1'))))]);
  return {
    hasRecords: true,
    wrap(payload) {
      const extensions = sized(hex('0023'), sized(payload), serverName, LAST_EXTENSIONS);
      const hello = sized(hex('0303'), helloRandom(), randomBytes(32), sized(SUITES), hex('01 00'), extensions);
      return Buffer.concat([hex('16 0301'), sized(hex('01 00'), hello)]);
    },
    unwrap(bytes) {
      if (bytes[0] !== 0x16) throw foreign();
      if (bytes.length < SERVER_PAYLOAD_AT) return undefined;
      if (bytes[96] !== 0x14 || bytes[102] !== 0x16) throw foreign();
      const end = SERVER_PAYLOAD_AT + bytes.readUInt16BE(SERVER_PAYLOAD_AT - 2);
      return bytes.length < end ? undefined : { value: Buffer.from(bytes.subarray(SERVER_PAYLOAD_AT, end)), end };
    },
  };
}

/** One for each connection, since it echoes the session id. */
export function tlsServer(): Disguise {
  const sessionId = Buffer.alloc(32);
  return {
    hasRecords: true,
    wrap: (payload) => Buffer.concat([SERVER_HELLO_START, helloRandom(), sessionId, SERVER_HELLO_END, sized(payload)]),
    unwrap(bytes) {
      if (bytes[0] !== 0x16) throw foreign();
      if (bytes.length < 5) return undefined;
      const end = 5 + bytes.readUInt16BE(3);
      if (bytes.readUInt16BE(1) !== 0x0301 || end < TICKET_AT + 4) throw foreign();
      if (bytes.length < end) return undefined;
      const ticketEnd = TICKET_AT + 4 + bytes.readUInt16BE(TICKET_AT + 2);
      if (bytes[5] !== 1 || bytes.readUInt16BE(TICKET_AT) !== TICKET_TYPE || ticketEnd > end) throw foreign();
      bytes.copy(sessionId, 0, SESSION_ID_AT);
      return { value: Buffer.from(bytes.subarray(TICKET_AT + 4, ticketEnd)), end };
    },
  };
}

// The name in a client's first bytes: the SNI of a TLS hello, or the Host of an HTTP/1 request.
import { serverNameIn } from '../../net/server-name.ts';
import { writtenName } from '../dns/names.ts';

/** Nothing while more bytes are needed to tell. */
export type Reading = { readonly name: string | undefined } | undefined;

const NAMELESS: Reading = { name: undefined };

// A record is type(1) ‖ version(2) ‖ length(2) ‖ part. The parts join to type(1) ‖ length(3) ‖ body.
const RECORD_HEADER_BYTES = 5;
const MESSAGE_HEADER_BYTES = 4;
const [HANDSHAKE, MAJOR_VERSION, CLIENT_HELLO] = [22, 3, 1];

const METHODS = (
  'GET HEAD POST PUT DELETE OPTIONS PATCH TRACE CONNECT QUERY ' +
  'PROPFIND PROPPATCH MKCOL MKCALENDAR COPY MOVE LOCK UNLOCK REPORT SEARCH'
).split(' ');

function readTls(bytes: Buffer): Reading {
  const message = Buffer.allocUnsafe(bytes.length);
  let length = 0;
  for (let at = 0; at < bytes.length; ) {
    if (bytes[at] !== HANDSHAKE || (bytes[at + 1] ?? MAJOR_VERSION) !== MAJOR_VERSION) return NAMELESS;
    const start = at + RECORD_HEADER_BYTES;
    if (start >= bytes.length) break;
    at = start + bytes.readUInt16BE(start - 2);
    length += bytes.copy(message, length, start, at);
    if (length > 0 && message[0] !== CLIENT_HELLO) return NAMELESS;
    if (length < MESSAGE_HEADER_BYTES) continue;
    const end = MESSAGE_HEADER_BYTES + message.readUIntBE(1, 3);
    if (length < end) continue;
    const place = serverNameIn(message.subarray(0, end));
    return { name: place && writtenName(message.toString('latin1', place.start, place.end)) };
  }
  return undefined;
}

function readHttp(bytes: Buffer): Reading {
  const text = bytes.toString('latin1');
  const lines = text.split(/\r?\n/).slice(0, -1);
  // Another protocol may send a word and wait for its answer, so only a known method is worth waiting for.
  if (lines.length === 0) {
    return METHODS.some((method) => `${method} `.startsWith(text.slice(0, method.length + 1))) ? undefined : NAMELESS;
  }
  if (!/^[A-Z-]+ [^ ]+ HTTP\/1\.[01]$/.test(lines[0] as string)) return NAMELESS;
  for (const line of lines) {
    if (line === '') return NAMELESS;
    if (/^host:/i.test(line)) return { name: writtenName(line.slice('host:'.length).trim().replace(/:\d*$/, '')) };
  }
  return undefined;
}

export const readName = (bytes: Buffer): Reading => (bytes[0] === HANDSHAKE ? readTls(bytes) : readHttp(bytes));

// The heads of HTTP/1 messages as a proxy needs them, without I/O. Text is Latin-1, so that every byte survives.
import { codeOf, UsageError } from '../../base/errors.ts';
import { type Address, parseAddress } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { Parsed } from '../../net/gather.ts';
import type { Credentials } from '../proxy/users.ts';

export const MAX_HEAD_BYTES = 64 * 1024;

export type Field = [name: string, value: string];

export interface Head {
  /** The request line or the status line. */
  readonly line: string;
  readonly fields: Field[];
}

/** Lines may end in a bare LF, as they do when typed by hand. Only a response may fold one (RFC 9112, section 5.2). */
export function readHead(bytes: Buffer): Parsed<Head> | undefined {
  const crlf = bytes.indexOf('\n\r\n');
  const lf = bytes.subarray(0, crlf < 0 ? bytes.length : crlf + 1).indexOf('\n\n');
  if (crlf < 0 && lf < 0) return undefined;
  const end = lf < 0 ? crlf + 3 : lf + 2;
  const sent = bytes.toString('latin1', 0, end);
  const unfolded = sent.startsWith('HTTP/') ? sent.replace(/\r?\n[ \t]+/g, ' ') : sent;
  const [line = '', ...lines] = unfolded.split(/\r?\n/).slice(0, -2);
  const fields = lines.map((text): Field => {
    const [, name, value] = /^([\w!#$%&'*+.^`|~-]+):(.*)$/.exec(text) ?? [];
    if (name === undefined || value === undefined) throw new NetError('EPROTO', 'a header line is malformed');
    // trim() would also take the byte A0, which ends many a UTF-8 character.
    return [name, /[^ \t](.*[^ \t])?/.exec(value)?.[0] ?? ''];
  });
  return { value: { line, fields }, end };
}

export function encodeHead({ line, fields }: Head): Buffer {
  return Buffer.from(`${line}\r\n${fields.map(([name, value]) => `${name}: ${value}\r\n`).join('')}\r\n`, 'latin1');
}

/** The first value under `name`, which is given in lower case. */
export function fieldValue(fields: Field[], name: string): string | undefined {
  return fields.find(([other]) => other.toLowerCase() === name)?.[1];
}

/** Reads the value of an Authorization or Proxy-Authorization header. */
export function readBasic(value = ''): Credentials | undefined {
  const decoded = Buffer.from(/^basic +([\w+/=-]+)$/i.exec(value)?.[1] ?? '', 'base64');
  const colon = decoded.indexOf(':');
  return colon < 0 ? undefined : { name: decoded.subarray(0, colon), password: decoded.subarray(colon + 1) };
}

export function encodeBasic({ name, password }: Credentials): string {
  return `Basic ${Buffer.concat([name, Buffer.from(':'), password]).toString('base64')}`;
}

/** Reads `host:port`, the target of a CONNECT. */
export function readAuthority(text: string): Address | undefined {
  try {
    return parseAddress(text);
  } catch (error) {
    if (error instanceof UsageError) return undefined;
    throw error;
  }
}

export interface Resource {
  readonly target: Address;
  /** For the Host header. */
  readonly authority: string;
  readonly path: string;
}

/** Reads an absolute `http://` URL. Unlike `URL`, this leaves the path and the query exactly as they were sent. */
export function readResource(url: string): Resource | undefined {
  const [, authority, rest = ''] = /^http:\/\/([^/?#]+)([^#]*)/i.exec(url) ?? [];
  if (authority === undefined) return undefined;
  const target = readAuthority(/:\d+$/.test(authority) ? authority : `${authority.replace(/:$/, '')}:80`);
  return target && { target, authority, path: rest.startsWith('/') ? rest : `/${rest}` };
}

const HOP_BY_HOP = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'upgrade',
  // Framing is the sender's to state, so that no Connection header can part a body from its length.
  'content-length',
  'transfer-encoding',
]);

/** The fields that a proxy passes on, in their order and spelling. */
export function endToEnd(fields: Field[]): Field[] {
  const listed = new Set(
    fields
      .filter(([name]) => /^(proxy-)?connection$/i.test(name))
      .flatMap(([, value]) => value.split(',').map((token) => token.trim().toLowerCase())),
  );
  return fields.filter(([name]) => !HOP_BY_HOP.has(name.toLowerCase()) && !listed.has(name.toLowerCase()));
}

const REASONS = {
  301: 'Moved Permanently',
  400: 'Bad Request',
  401: 'Unauthorized',
  403: 'Forbidden',
  404: 'Not Found',
  405: 'Method Not Allowed',
  407: 'Proxy Authentication Required',
  429: 'Too Many Requests',
  431: 'Request Header Fields Too Large',
  502: 'Bad Gateway',
  504: 'Gateway Timeout',
} as const;

/** A short response of our own. */
export interface Refusal {
  readonly status: keyof typeof REASONS;
  readonly reason: string;
  readonly fields: Field[];
  readonly body: string;
}

export function refusal(status: Refusal['status'], text: string, ...fields: Field[]): Refusal {
  const body = `${text}\n`;
  fields.push(['Content-Type', 'text/plain'], ['Content-Length', String(Buffer.byteLength(body))]);
  return { status, reason: REASONS[status], fields, body };
}

export const MALFORMED = refusal(400, 'The request is not valid HTTP, SOCKS5 or SOCKS4.');
export const HEAD_TOO_LONG = refusal(431, `The request's head is longer than ${MAX_HEAD_BYTES} bytes.`);
export const LOGIN_NEEDED = refusal(407, 'This proxy needs a user name and a password.', [
  'Proxy-Authenticate',
  'Basic realm="proxy", charset="UTF-8"',
]);

/** Gives the error's code alone: a web page can read this response, and the message may name the tunnel's server. */
export function refusalFor(error: unknown): Refusal {
  const code = codeOf(error);
  if (code === 'EBLOCKED') return refusal(403, 'The proxy does not allow this target.');
  if (code === 'ETIMEDOUT') return refusal(504, 'The proxy got no answer in time.');
  return refusal(502, `The proxy got no valid answer (${code ?? 'EPROTO'}).`);
}

/** As the last response on a connection. */
export function encodeRefusal({ status, reason, fields, body }: Refusal): Buffer {
  const head = encodeHead({ line: `HTTP/1.1 ${status} ${reason}`, fields: [...fields, ['Connection', 'close']] });
  return Buffer.concat([head, Buffer.from(body)]);
}

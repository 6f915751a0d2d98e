// The opening handshake of RFC 6455. No extension is spoken.
import { createHash, randomBytes } from 'node:crypto';
import type { Cancellation } from '../../net/cancellation.ts';
import { NetError } from '../../net/errors.ts';
import { gather } from '../../net/gather.ts';
import type { Stream } from '../../net/stream.ts';
import { encodeHead, type Field, fieldValue, type Head, MAX_HEAD_BYTES, readHead } from '../../protocols/http/codec.ts';
import type { FrontRequest } from '../http-front.ts';

/** 16 bytes in base64. */
const KEY = /^[A-Za-z\d+/]{22}==$/;
const UPGRADE: Field[] = [
  ['Upgrade', 'websocket'],
  ['Connection', 'Upgrade'],
];

const acceptOf = (key: string): string =>
  createHash('sha1').update(`${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest('base64');

/** The members of a list, which may span several lines, without their parameters. `name` is in lower case. */
const listed = (fields: Field[], name: string): string[] =>
  fields
    .flatMap(([other, value]) => (other.toLowerCase() === name ? value.split(',') : []))
    .map((member) => member.replace(/;.*/, '').trim().toLowerCase())
    .filter((member) => member !== '');

const isUpgrade = (fields: Field[]): boolean =>
  listed(fields, 'upgrade').includes('websocket') && listed(fields, 'connection').includes('upgrade');

/** The 101 for a valid request, and nothing for any other. */
export function answerTo({ method, fields }: FrontRequest, headers: Field[]): Buffer | undefined {
  const key = fieldValue(fields, 'sec-websocket-key') ?? '';
  if (method !== 'GET' || !isUpgrade(fields) || !KEY.test(key)) return undefined;
  if (fieldValue(fields, 'sec-websocket-version') !== '13') return undefined;
  const own: Field[] = [...UPGRADE, ['Sec-WebSocket-Accept', acceptOf(key)]];
  return encodeHead({ line: 'HTTP/1.1 101 Switching Protocols', fields: [...own, ...headers] });
}

function checkAnswer({ line, fields }: Head, key: string, asked: Field[]): void {
  const status = /^HTTP\/1\.[01] (\d{3})/.exec(line)?.[1];
  if (status === undefined) throw new NetError('EPROTO', 'the server does not answer a WebSocket request in HTTP');
  if (status !== '101') {
    throw new NetError('EPROTO', `the server refuses the WebSocket with status ${status}: check the path and the host`);
  }
  if (!isUpgrade(fields) || fieldValue(fields, 'sec-websocket-accept') !== acceptOf(key)) {
    throw new NetError('EPROTO', 'the answer to a WebSocket request does not match it');
  }
  for (const name of ['sec-websocket-extensions', 'sec-websocket-protocol']) {
    const offered = listed(asked, name);
    if (listed(fields, name).some((chosen) => !offered.includes(chosen))) {
      throw new NetError('EPROTO', `the server's ${name} header names what the request did not offer`);
    }
  }
}

/** Leaves `stream` paused just after the answer, or aborts it. `headers` starts with Host. */
export async function upgrade(
  stream: Stream,
  path: string,
  headers: Field[],
  cancellation?: Cancellation,
): Promise<void> {
  const key = randomBytes(16).toString('base64');
  const fields: Field[] = [...headers, ...UPGRADE, ['Sec-WebSocket-Key', key], ['Sec-WebSocket-Version', '13']];
  const unlink = cancellation?.onCancel((reason) => stream.abort(reason));
  try {
    stream.write(encodeHead({ line: `GET ${path} HTTP/1.1`, fields }));
    checkAnswer(await gather(stream, MAX_HEAD_BYTES, readHead), key, headers);
  } catch (error) {
    stream.abort();
    throw error;
  } finally {
    unlink?.();
  }
}

// The opening handshake of RFC 6455. No extension is offered or accepted.
import { createHash, randomBytes } from 'node:crypto';
import type { Cancellation } from '../../net/cancellation.ts';
import { NetError } from '../../net/errors.ts';
import { gather } from '../../net/gather.ts';
import type { Stream } from '../../net/stream.ts';
import { encodeHead, type Field, fieldValue, type Head, MAX_HEAD_BYTES, readHead } from '../../protocols/http/codec.ts';
import type { FrontRequest } from '../http-front.ts';

const UPGRADE: Field[] = [
  ['Upgrade', 'websocket'],
  ['Connection', 'Upgrade'],
];

const acceptOf = (key: string): string =>
  createHash('sha1').update(`${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest('base64');

const isUpgrade = (fields: Field[]): boolean => fieldValue(fields, 'upgrade')?.toLowerCase() === 'websocket';

/** The 101 for a valid request, and nothing for any other. */
export function answerTo({ method, fields }: FrontRequest, headers: Field[]): Buffer | undefined {
  const key = fieldValue(fields, 'sec-websocket-key');
  if (method !== 'GET' || !isUpgrade(fields) || !key) return undefined;
  if (fieldValue(fields, 'sec-websocket-version') !== '13') return undefined;
  const own: Field[] = [...UPGRADE, ['Sec-WebSocket-Accept', acceptOf(key)]];
  return encodeHead({ line: 'HTTP/1.1 101 Switching Protocols', fields: [...own, ...headers] });
}

function checkAnswer({ line, fields }: Head, key: string): void {
  const status = /^HTTP\/1\.[01] (\d{3})/.exec(line)?.[1];
  if (status === undefined) throw new NetError('EPROTO', 'the server does not answer a WebSocket request in HTTP');
  if (status !== '101') {
    throw new NetError('EPROTO', `the server refuses the WebSocket with status ${status}: check the path and the host`);
  }
  if (!isUpgrade(fields) || fieldValue(fields, 'sec-websocket-accept') !== acceptOf(key)) {
    throw new NetError('EPROTO', 'the answer to a WebSocket request does not match it');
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
    checkAnswer(await gather(stream, MAX_HEAD_BYTES, readHead), key);
  } catch (error) {
    stream.abort();
    throw error;
  } finally {
    unlink?.();
  }
}

// A static file server. Each connection serves one request.
import { statSync } from 'node:fs';
import { at, codeOf, UsageError } from '../../base/errors.ts';
import { parseDuration } from '../../base/units.ts';
import { discard, gather } from '../../net/gather.ts';
import type { Arrival, Inbound } from '../../net/inbound.ts';
import { IGNORE, type Stream } from '../../net/stream.ts';
import {
  encodeHead,
  encodeRefusal,
  type Field,
  fieldValue,
  MAX_HEAD_BYTES,
  type Refusal,
  readHead,
  refusal,
} from '../http/codec.ts';
import { chunksOf } from './checked.ts';
import { namesIn, type OpenFile, openWithin } from './folder.ts';
import { createLock } from './lock.ts';
import type { FilesInboundOptions } from './schema.ts';

/** The target may be a whole URL (RFC 9112, section 3.2.2). */
const REQUEST_LINE = /^(\w+) (?:https?:\/\/[^\s/?]+)?(\/[^\s?]*)(\?\S*)? HTTP\/1\.[01]$/;
const BAD_REQUEST = refusal(400, 'The request is not valid.');
const NOT_FOUND = refusal(404, 'There is no such file.');
const BAD_METHOD = refusal(405, 'Files can only be read.', ['Allow', 'GET, HEAD']);

/** Resolves once the stream takes more or has closed. A client that reads nothing for `stallMs` is reset. */
function drained(stream: Stream, stallMs: number): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => stream.abort(), stallMs);
    const done = (): void => {
      clearTimeout(timer);
      resolve();
    };
    stream.attach({ ...IGNORE, onDrain: done, onClose: done });
  });
}

async function sendBody(stream: Stream, file: OpenFile, stallMs: number): Promise<void> {
  for await (const chunk of chunksOf(file)) {
    if (stream.closed) return;
    if (!stream.write(chunk)) await drained(stream, stallMs);
  }
}

/** Writes the head, and tells whether the client lacks the body. */
function sendHead(stream: Stream, { stats, type }: OpenFile, request: Field[], more: Field[]): boolean {
  const tag = `"${stats.size}-${stats.ctimeMs}"`;
  const known = fieldValue(request, 'if-none-match') ?? '';
  const isKnown = known === '*' || known.includes(tag);
  const fields: Field[] = [
    ['Date', new Date().toUTCString()],
    ['Content-Type', type],
    ['Content-Length', String(stats.size)],
    ['ETag', tag],
    ...more,
    ['X-Content-Type-Options', 'nosniff'],
    ['Connection', 'close'],
  ];
  stream.write(encodeHead({ line: `HTTP/1.1 ${isKnown ? '304 Not Modified' : '200 OK'}`, fields }));
  return !isKnown;
}

export function checkFolder(root: string): void {
  let problem: string | undefined;
  try {
    if (!statSync(root).isDirectory()) problem = 'is not a folder: name the folder that holds the file';
  } catch (error) {
    problem = codeOf(error) === 'ENOENT' ? 'does not exist' : `cannot be read (${codeOf(error)})`;
  }
  if (problem) throw new UsageError(`${root} ${problem}`);
}

export function createInbound({ root, password, handshakeTimeout = '60s' }: FilesInboundOptions): Inbound {
  at(['root'], () => checkFolder(root));
  const stallMs = parseDuration(handshakeTimeout);
  const lock = password === undefined ? undefined : createLock(password);

  async function respond(stream: Stream, arrival: Arrival): Promise<void> {
    const head = await gather(stream, MAX_HEAD_BYTES, readHead).catch((error) => {
      if (codeOf(error) !== 'EPROTO') throw error;
    });
    const [, method, path, query] = REQUEST_LINE.exec(head?.line ?? '') ?? [];
    const decline = (answer: Refusal): void => {
      stream.write(encodeRefusal(method === 'HEAD' ? { ...answer, body: '' } : answer));
    };
    if (!head || !path) return decline(BAD_REQUEST);
    const lockedOut = lock?.(arrival.source.host, head.fields);
    if (lockedOut) return decline(lockedOut);
    if (method !== 'GET' && method !== 'HEAD') return decline(BAD_METHOD);
    const names = namesIn(path);
    const file = names && (await openWithin(root, names));
    if (!file) return decline(NOT_FOUND);
    if (file === 'folder') {
      const location = `/${names.map(encodeURIComponent).join('/')}/`;
      return decline(path.endsWith('/') ? NOT_FOUND : refusal(301, 'This is a folder.', ['Location', location]));
    }
    try {
      arrival.admit();
      const fields: Field[] = [['Cache-Control', lock ? 'no-store' : 'no-cache']];
      if (query === '?download') fields.push(['Content-Disposition', 'attachment']);
      if (sendHead(stream, file, head.fields, fields) && method === 'GET') await sendBody(stream, file, stallMs);
      arrival.dismiss();
    } finally {
      await file.handle.close();
    }
  }

  return {
    async acceptStream(stream, arrival) {
      await respond(stream, arrival);
      stream.end();
      discard(stream);
    },
  };
}

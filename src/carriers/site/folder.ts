// A folder as a site. Node's own server speaks for it, so that keep-alive and errors are those of any Node site.
import { createServer, type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { toDuplex } from '../../net/duplex.ts';
import { chunksOf } from '../../protocols/files/checked.ts';
import { namesIn, type OpenFile, openWithin } from '../../protocols/files/folder.ts';
import { Site } from './site.ts';

const MAX_REQUESTS_PER_CONNECTION = 1000;
const BAD_REQUEST = 'HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\n';

function sendStatus(response: ServerResponse, status: number, headers: Record<string, string> = {}): void {
  const title = `${status} ${STATUS_CODES[status]}`;
  const body = `<!DOCTYPE html>\n<html><head><title>${title}</title></head><body><h1>${title}</h1></body></html>\n`;
  response.writeHead(status, { 'Content-Type': 'text/html', 'Content-Length': body.length, ...headers }).end(body);
}

async function sendFile(response: ServerResponse, status: number, file: OpenFile): Promise<void> {
  const { handle, stats, type } = file;
  try {
    const { method, headers } = response.req;
    const modified = stats.mtime.toUTCString();
    if (status === 200) response.setHeader('Last-Modified', modified);
    if (status === 200 && headers['if-modified-since'] === modified) return void response.writeHead(304).end();
    // A file that shrinks meanwhile ends the connection, and does not leave the visitor waiting.
    response.strictContentLength = true;
    response.writeHead(status, { 'Content-Type': type, 'Content-Length': stats.size });
    if (method !== 'HEAD' && stats.size > 0) {
      await pipeline(chunksOf(file), response, { end: false });
    }
    response.end();
  } finally {
    await handle.close();
  }
}

async function respond(root: string, { method, url = '' }: IncomingMessage, response: ServerResponse): Promise<void> {
  const [path = ''] = url.split('?');
  const names = namesIn(path);
  const found = names && (await openWithin(root, names));
  if (!found || (found === 'folder' && path.endsWith('/'))) {
    const page = await openWithin(root, ['404.html']);
    return typeof page === 'object' ? sendFile(response, 404, page) : sendStatus(response, 404);
  }
  if (found === 'folder') {
    return sendStatus(response, 301, { Location: `/${names.map((name) => `${encodeURIComponent(name)}/`).join('')}` });
  }
  if (method === 'GET' || method === 'HEAD') return sendFile(response, 200, found);
  await found.handle.close();
  sendStatus(response, 405, { Allow: 'GET, HEAD' });
}

export function folderSite(root: string): Site {
  // The port's own deadline ends a silent connection.
  const server = createServer({ keepAliveTimeout: 0 }, (request, response) => {
    const answer = (): void => void respond(root, request, response).catch(() => response.destroy());
    // Requests that were sent in a row wait their turn, so that a connection holds one file at a time.
    if (response.socket) answer();
    else response.once('socket', answer);
  });
  Object.assign(server, { httpAllowHalfOpen: true, maxRequestsPerSocket: MAX_REQUESTS_PER_CONNECTION });
  server.on('clientError', (_, socket) => {
    if (socket.writable) socket.end(BAD_REQUEST);
  });
  return new Site((visitor) => {
    const socket = toDuplex(visitor);
    // Node destroys the socket after a last response, which would reset it with bytes still unsent.
    const destroySoon = (): void => void socket.end().resume();
    server.emit('connection', Object.assign(socket, { destroySoon }));
  });
}

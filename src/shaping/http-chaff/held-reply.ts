// Keeps what a handler writes off the wire, so that its size is known before its head is sent.
import type { OutgoingHttpHeader, OutgoingHttpHeaders, ServerResponse } from 'node:http';

type Headers = OutgoingHttpHeaders | OutgoingHttpHeader[];

export interface Holder {
  /** The most body bytes to hold. */
  readonly limit: number;
  /** The handler has ended. Nothing is sent until `release` has given the response its own methods back. */
  ended(body: Buffer, release: () => void): void;
  /** The body has outgrown the limit, and goes out as it is written. */
  overflowed(): void;
}

function setHeaders(response: ServerResponse, headers: Headers = {}): void {
  if (!Array.isArray(headers)) {
    for (const [name, value] of Object.entries(headers)) if (value !== undefined) response.setHeader(name, value);
    return;
  }
  // Names and values alternate, and a name may come again.
  const flat = headers.every(Array.isArray) ? headers.flat() : headers;
  for (let at = 0; at < flat.length; at += 2) response.removeHeader(String(flat[at]));
  for (let at = 0; at < flat.length; at += 2) response.appendHeader(String(flat[at]), flat[at + 1] as string);
}

export function holdReply(response: ServerResponse, holder: Holder): void {
  const { writeHead, flushHeaders, write, end } = response;
  const chunks: Buffer[] = [];
  let size = 0;
  let hasBegun = false;
  let hasEnded = false;

  function release(): void {
    Object.assign(response, { writeHead, flushHeaders, write, end });
    for (const name of ['headersSent', 'writableEnded']) Reflect.deleteProperty(response, name);
  }

  /** As Node does, through `writeHead`: sessions and loggers wrap that to add their headers at the last moment. */
  function begin(): void {
    if (!hasBegun) response.writeHead(response.statusCode);
    hasBegun = true;
  }

  /** Takes the arguments of `write` or `end`, and returns their callback. */
  function keep(...given: unknown[]): (() => void) | undefined {
    const [chunk, encoding] = given;
    if (typeof chunk === 'string' || chunk instanceof Uint8Array) {
      const named = typeof encoding === 'string' ? (encoding as BufferEncoding) : undefined;
      const bytes = typeof chunk === 'string' ? Buffer.from(chunk, named) : Buffer.from(chunk);
      chunks.push(bytes);
      size += bytes.length;
    }
    return given.find((argument): argument is () => void => typeof argument === 'function');
  }

  // Frameworks ask these before they answer a second time.
  Object.defineProperties(response, {
    headersSent: { configurable: true, get: () => hasBegun },
    writableEnded: { configurable: true, get: () => hasEnded },
  });
  Object.assign(response, {
    writeHead(status: number, message?: string | Headers, headers?: Headers): ServerResponse {
      if (hasEnded) return response;
      hasBegun = true;
      response.statusCode = status;
      if (typeof message === 'string') response.statusMessage = message;
      setHeaders(response, typeof message === 'string' ? headers : (message ?? headers));
      return response;
    },
    flushHeaders: begin,
    write(...given: unknown[]): boolean {
      if (hasEnded) return false;
      begin();
      const done = keep(...given);
      if (size > holder.limit) {
        release();
        holder.overflowed();
        return response.write(Buffer.concat(chunks.splice(0)), done);
      }
      if (done) process.nextTick(done);
      return true;
    },
    end(...given: unknown[]): ServerResponse {
      if (hasEnded) return response;
      begin();
      hasEnded = true;
      const done = keep(...given);
      if (done) response.once('finish', done);
      holder.ended(Buffer.concat(chunks), release);
      return response;
    },
  });
}

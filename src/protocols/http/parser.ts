// node:http's server as the parser of one connection, for the proxy and for interception.
import { createServer, IncomingMessage, type Server } from 'node:http';
import { MAX_HEAD_BYTES } from './codec.ts';

export const MAX_PIPELINED_REQUESTS = 64;

/** A request whose offer to upgrade cannot be passed on goes on without it. */
export class ParsedRequest extends IncomingMessage {
  declare private offersUpgrade: boolean;

  get upgrade(): boolean {
    return this.offersUpgrade && (this.method === 'CONNECT' || this.mayUpgrade());
  }

  set upgrade(offered: boolean) {
    this.offersUpgrade = offered;
  }

  get hasBody(): boolean {
    return Boolean(this.headers['transfer-encoding'] || Number(this.headers['content-length']));
  }

  /** node:http does not parse the body of an upgrade, and HTTP/1.0 has none (RFC 9110, section 7.8). */
  protected mayUpgrade(): boolean {
    return !this.hasBody && this.httpVersion !== '1.0';
  }
}

/** It never listens and sets no time limit: emit `connection` on it. */
export function createParser(Request = ParsedRequest): Server<typeof ParsedRequest> {
  const server = createServer({ IncomingMessage: Request, maxHeaderSize: MAX_HEAD_BYTES, requireHostHeader: false });
  // Fields beyond the count would be dropped in silence, a Content-Length among them.
  return Object.assign(server, { keepAliveTimeout: 0, maxHeadersCount: 0 });
}

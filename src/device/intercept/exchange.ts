// One request: the check of its host, the scripts' hooks, and the real host between them.
import { codeOf, messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import type { Cancellation } from '../../net/cancellation.ts';
import { comparableHost } from '../../routing/rules/domains.ts';
import type { Caller, HttpHeaders, HttpRequest, ReadBody, Scripts } from '../../routing/scripts/hooks.ts';
import { type Message, passable, Refusal, type Request, type Response } from './message.ts';
import type { Upstream } from './upstream.ts';
import { decodable, WholeBodies } from './whole-body.ts';

/** What the requests of one connection share. */
export interface Conversation {
  readonly name: string;
  readonly scheme: 'http' | 'https';
  readonly caller: Caller;
  readonly upstream: Upstream;
  /** Those of the running config. */
  scripts(): Scripts | undefined;
  readonly warn: Log['warn'];
}

const isBodiless = (method: string, status: number): boolean => method === 'HEAD' || status === 204 || status === 304;

const isFor = (name: string, authority: string): boolean => comparableHost(authority.replace(/:\d{1,5}$/, '')) === name;

const shown = ({ headers, length }: Message): HttpHeaders =>
  length === undefined ? headers : { ...headers, 'content-length': length };

class Exchange {
  private readonly conversation: Conversation;
  private readonly over: Cancellation;
  private readonly bodies = new WholeBodies();

  constructor(conversation: Conversation, over: Cancellation) {
    this.conversation = conversation;
    this.over = over;
  }

  async run(asked: Request): Promise<Response> {
    const { name, scheme, caller, upstream } = this.conversation;
    const { method, authority, path } = asked;
    if (!isFor(name, authority)) throw new Refusal(421, `this connection is for ${name} alone`);
    if (!path.startsWith('/')) throw new Refusal(400, 'ask for a path that starts with a slash');
    const scripts = this.conversation.scripts();

    let request = asked;
    let seen: HttpRequest = { method, url: `${scheme}://${authority}${path}`, headers: shown(asked) };
    if (scripts?.has('onRequest')) {
      const result = await this.hook(asked, 413, (read) => scripts.onRequest(caller, seen, read));
      if (result.response) return { ...this.changed({ headers: {} }, result.response), status: result.response.status };
      const changed = this.changed(asked, result.request);
      request = { ...asked, ...changed, method: result.request.method, path: this.pathOf(asked, seen, result.request) };
      seen = { method: request.method, url: result.request.url, headers: shown(request) };
    }
    const accepted = request.headers['accept-encoding'];
    if (accepted && scripts?.has('onResponse')) {
      request = { ...request, headers: { ...request.headers, 'accept-encoding': decodable(accepted) } };
    }

    let response = await upstream.send(request, this.over);
    if (response.switched) return response;
    if (isBodiless(request.method, response.status)) {
      response = { ...response, body: undefined, length: method === 'HEAD' ? response.length : undefined };
    }
    if (!scripts?.has('onResponse')) return response;
    const head = { status: response.status, headers: shown(response) };
    const result = await this.hook(response, 502, (read) => scripts.onResponse(caller, seen, head, read));
    // The length of a body that was not sent is not zero.
    const body = method === 'HEAD' ? undefined : result.body;
    return { ...this.changed(response, { ...result, body }), status: result.status };
  }

  release(): void {
    this.bodies.release();
  }

  /** A body that was read in part can no longer be passed on, whatever a script makes of the failure. */
  private async hook<T>(message: Message, tooLarge: number, call: (read: ReadBody) => Promise<T>): Promise<T> {
    let whole: Promise<Buffer> | undefined;
    try {
      return await call(() => {
        whole ??= this.bodies.read(message, tooLarge);
        return whole;
      });
    } catch {
      throw new Refusal(403, "a script has blocked this request, or has failed: see winnow's log");
    } finally {
      await whole;
    }
  }

  private changed(original: Message, result: { headers: HttpHeaders; body?: Buffer | undefined }): Message {
    const headers = passable(result.headers);
    if (!result.body) return { headers, length: original.length, body: original.body };
    delete headers['content-encoding'];
    return { headers, length: String(result.body.length), body: this.bodies.hold(result.body) };
  }

  private pathOf({ path }: Request, before: HttpRequest, after: HttpRequest): string {
    const url = new URL(after.url);
    const host = String(after.headers.host ?? url.host);
    if (url.origin !== new URL(before.url).origin || !isFor(this.conversation.name, host)) {
      throw new Refusal(403, 'a script may not send a request to another host');
    }
    // Parsing would tidy a path that nobody has changed.
    return after.url === before.url ? path : url.pathname + url.search;
  }
}

function refusalResponse({ status, message }: Refusal): Response {
  const body = Buffer.from(`winnow: ${message}\n`);
  const headers = {
    'content-type': 'text/plain; charset=utf-8',
    'cache-control': 'no-store',
    'x-content-type-options': 'nosniff',
  };
  return { status, headers, length: String(body.length), body };
}

/** Never rejects: a failure is an answer too. */
export async function answer(conversation: Conversation, request: Request, over: Cancellation): Promise<Response> {
  const exchange = new Exchange(conversation, over);
  const response = await exchange.run(request).catch((error) => {
    const cause = codeOf(error) ?? messageOf(error);
    const refusal = error instanceof Refusal ? error : new Refusal(502, `cannot ask ${conversation.name} (${cause})`);
    if (!over.reason) conversation.warn('an intercepted request was refused', { status: refusal.status, cause });
    return refusalResponse(refusal);
  });
  over.onCancel(() => exchange.release());
  if (!isBodiless(request.method, response.status)) return response;
  return { ...response, body: undefined, length: request.method === 'HEAD' ? response.length : undefined };
}

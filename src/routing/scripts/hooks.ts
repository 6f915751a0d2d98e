// What the rest of the program knows of scripts: `Routes.scripts`. Types only, so that nothing loads without scripts.
// Every call runs the modules in order. If one fails, that is logged with its file and line, and the call throws or
// rejects with EBLOCKED: the caller only has to end what it asked about.
import type { Address } from '../../net/address.ts';
import type { Origin } from '../../net/inbound.ts';

export type HookName = 'onQuery' | 'onAddress' | 'onRequest' | 'onResponse';

/** Who asks. Scripts see its source, key, program and sniffed name. */
export interface Caller {
  readonly inbound: string;
  readonly origin: Origin;
  /** Its path, where it had to be looked for. */
  readonly program?: string;
}

export interface QueryVerdict {
  readonly block?: boolean;
  /** Addresses of both families. */
  readonly answer?: readonly string[];
  /** A name server, written as in a config. */
  readonly resolver?: string;
  readonly outbound?: string;
}

export interface AddressVerdict {
  readonly block?: boolean;
  /** The object that was asked about, unless a script rewrote it. */
  readonly target: Address;
  /** Without it, the rules choose. */
  readonly outbound?: string;
  /** Without it, the config alone decides. */
  readonly intercept?: boolean;
}

/** Names are in lower case, and none is a pseudo-header. Names and values from a script are valid in HTTP. */
export type HttpHeaders = Readonly<Record<string, string | readonly string[]>>;

export interface HttpRequest {
  readonly method: string;
  /** Absolute. A script may change its path and query, but not its origin. */
  readonly url: string;
  readonly headers: HttpHeaders;
  /** In a result: the whole body to send, not compressed. Without it, the original streams through. */
  readonly body?: Buffer;
}

export interface HttpResponse {
  readonly status: number;
  readonly headers: HttpHeaders;
  /** As in `HttpRequest`. The caller sets content-length and drops content-encoding. */
  readonly body?: Buffer;
}

/** The whole body, bounded and decompressed. Called at most once, if a script asks; then the result has a `body`. */
export type ReadBody = () => Promise<Buffer>;

/** The largest body that a script can be given, or give. */
export const MAX_BODY_BYTES = 4 * 1024 * 1024;

export interface Scripts {
  /** Looking for the program is slow, so it is done only if a module has that word in it. */
  readonly usesPrograms: boolean;
  /** Whether any module has this hook. */
  has(hook: HookName): boolean;
  onQuery(caller: Caller, name: string, type: number): QueryVerdict;
  onAddress(caller: Caller, target: Address, network: 'tcp' | 'udp'): AddressVerdict;
  /** With a `response`, a script has answered, and nothing goes upstream. */
  onRequest(
    caller: Caller,
    request: HttpRequest,
    readBody: ReadBody,
  ): Promise<{ readonly request: HttpRequest; readonly response?: HttpResponse }>;
  onResponse(caller: Caller, request: HttpRequest, response: HttpResponse, readBody: ReadBody): Promise<HttpResponse>;
}

// For authors of winnow's scripts. In a script:
//   /** @type {import('winnow-proxy/script').OnAddress} */
//   export const onAddress = (address) => …

/** Who asks. */
export interface Caller {
  /** The inbound's name in the config. */
  readonly inbound: string;
  /** The client's IP address. */
  readonly source: string;
  /** The key or user that authenticated. */
  readonly key?: string;
  /** The local program, where it is known. */
  readonly program?: { readonly name: string; readonly path: string };
}

export interface Query extends Caller {
  /** In lower case, without a final dot. */
  readonly name: string;
  /** Such as `A`, `AAAA` or `HTTPS`. */
  readonly type: string;
}

export interface QueryResult {
  /** Answers that there is no such name. */
  block?: boolean;
  /** IP addresses. Those of the family that was asked for are the answer, which may be empty. */
  answer?: string | string[];
  /** The name server to ask, written as in a config. */
  resolver?: string;
  /** The outbound to ask through. */
  outbound?: string;
}

export interface Address extends Caller {
  readonly network: 'tcp' | 'udp';
  /** A name in lower case, or an IP address without brackets. */
  readonly host: string;
  readonly port: number;
  /** `host` if that is a name, else the name in the TLS or HTTP request, where the inbound reads it. */
  readonly name?: string;
}

export interface AddressResult {
  block?: boolean;
  /** Another target. */
  host?: string;
  port?: number;
  /** Resolves the name here, and connects from here. */
  direct?: boolean;
  outbound?: string;
  /** Whether to intercept, for a host that the config's `intercept` names. */
  intercept?: boolean;
}

/** Names are in lower case. A header that is repeated may be an array. */
export type Headers = Record<string, string | string[]>;

/** These are set, and the others stay. `null` removes one. */
export type HeaderChanges = Record<string, string | string[] | null>;

/** A string is sent as UTF-8. */
export type Body = string | Uint8Array;

export interface Request extends Caller {
  readonly method: string;
  readonly url: string;
  readonly headers: Headers;
  /** Only where `wantsRequestBody` said so. It is decompressed. */
  readonly body?: Uint8Array;
}

export interface Response {
  readonly status: number;
  readonly headers: Headers;
  /** Only where `wantsResponseBody` said so. It is decompressed. */
  readonly body?: Uint8Array;
}

export interface ResponseResult {
  status?: number;
  headers?: HeaderChanges;
  body?: Body;
}

export interface RequestResult {
  method?: string;
  /** Another path and query on the same origin. */
  url?: string;
  headers?: HeaderChanges;
  body?: Body;
  /** Answers in place of the server. The status defaults to 200. */
  response?: ResponseResult;
}

// biome-ignore lint/suspicious/noConfusingVoidType: a hook that only logs has no return statement
type Nothing = undefined | null | void;

/** By name: a link, or an outbound as in a config. */
export type DefineOutbounds = () => Record<string, string | Record<string, unknown>>;
export type OnQuery = (query: Query) => QueryResult | Nothing;
export type OnAddress = (address: Address) => AddressResult | Nothing;
export type WantsRequestBody = (request: Request) => boolean;
export type OnRequest = (request: Request) => RequestResult | Nothing;
export type WantsResponseBody = (response: Response, request: Request) => boolean;
export type OnResponse = (response: Response, request: Request) => ResponseResult | Nothing;

export interface Url {
  readonly href: string;
  readonly origin: string;
  /** Without the colon. */
  readonly scheme: string;
  readonly host: string;
  /** Absent where it is the scheme's own. */
  readonly port?: number;
  readonly path: string;
  /** Decoded. Of a repeated name, the last. */
  readonly query: Record<string, string>;
  readonly fragment: string;
}

export interface Helpers {
  /** The code, in capitals, of an IP address's country in the config's `countries`. Nothing for a name. */
  country(host: string): string | undefined;
  /** 0 for anything but an IP address. */
  ipFamily(host: string): 0 | 4 | 6;
  /** Whether it is an IP address in one of these networks, such as `10.0.0.0/8`. */
  inNetwork(host: string, networks: string | string[]): boolean;
  /** Whether it is an IP address that is not public: loopback, a LAN's, link-local and the like. */
  isPrivate(host: string): boolean;
  /** Whether it is one of these domains, or below one. */
  inDomain(name: string | undefined, domains: string | string[]): boolean;
  parseUrl(url: string, base?: string): Url;
  /** The URL with these parameters set. `null` removes one. */
  withQuery(url: string, changes: Record<string, string | null>): string;
  /** Bytes, or the UTF-8 of a string, as text. Default: `utf8`. */
  text(data: Body | undefined, encoding?: Encoding): string;
  /** The bytes that a text stands for. Default: `utf8`. */
  bytes(text: string, encoding?: Encoding): Uint8Array;
  /** Writes a line to the log. */
  log(...values: unknown[]): void;
}

export type Encoding = 'utf8' | 'latin1' | 'hex' | 'base64' | 'base64url';

declare global {
  const winnow: Helpers;
}

// biome-ignore lint/complexity/noUselessEmptyExport: without it, a declaration file exports its private types too
export {};

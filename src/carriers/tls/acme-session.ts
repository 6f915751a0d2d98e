// Signed requests to an ACME authority (RFC 8555, sections 6 and 7.3).
import { createHash, createPublicKey, type KeyObject, sign } from 'node:crypto';
import { lookup } from 'node:dns/promises';
import type { SecureContext } from 'node:tls';
import { type Cancellation, withTimeout } from '../../net/cancellation.ts';
import { createDirect } from '../../net/direct.ts';
import { canonicalHost } from '../../net/ip.ts';
import { type Fetched, type FetchOptions, fetchVia } from '../fetch.ts';

const MAX_BYTES = 256 * 1024;
const REQUEST_TIMEOUT_MS = 30_000;
const MAX_NONCE_TRIES = 10;
const MAX_DETAIL_CHARACTERS = 400;

export interface Authority {
  readonly directory: string;
  readonly trust: SecureContext | undefined;
  readonly email: string | undefined;
}

export interface Problem {
  readonly type?: string;
  readonly detail?: string;
}

interface Directory {
  readonly newNonce: string;
  readonly newAccount: string;
  readonly newOrder: string;
  readonly meta?: { readonly profiles?: Record<string, string> };
}

export class AcmeError extends Error {
  /** How long the authority asks us to stay away. */
  readonly retryAfterMs: number;

  constructor({ type, detail }: Problem, retryAfterMs = 0) {
    super(`the authority says: ${String(detail ?? type).slice(0, MAX_DETAIL_CHARACTERS)}`);
    this.retryAfterMs = retryAfterMs;
  }
}

/** Zero without the header, which holds seconds or a date. */
export function retryAfterMs({ headers: { 'retry-after': text = '' } }: Fetched): number {
  return /^\d+$/.test(text) ? Number(text) * 1000 : Math.max(Date.parse(text) - Date.now(), 0) || 0;
}

function objectIn({ body }: Fetched): object | undefined {
  try {
    const value = JSON.parse(body.toString());
    return typeof value === 'object' && value !== null ? value : undefined;
  } catch {
    return undefined;
  }
}

export function jsonOf<T>(reply: Fetched): T {
  const value = objectIn(reply);
  if (!value) throw new Error('the authority did not answer in JSON');
  return value as T;
}

const problemOf = (reply: Fetched): Problem => ({ type: `status ${reply.status}`, ...objectIn(reply) });
const encode = (value: object): string => Buffer.from(JSON.stringify(value)).toString('base64url');

const direct = createDirect({
  preferred: 4,
  lookup: async (name, family) =>
    (await lookup(name, { family, all: true })).map(({ address }) => canonicalHost(address)),
});

export class AcmeSession {
  /** Names the account's key in the answer to a challenge (RFC 7638). */
  readonly thumbprint: string;
  private readonly authority: Authority;
  private readonly key: KeyObject;
  private readonly closing: Cancellation;
  /** The public key until the account's URL is known. */
  private signer: { jwk: object } | { kid: string };
  private newNonce = '';
  private nonce: string | undefined;

  /** `key` is the account's, on P-256. */
  constructor(authority: Authority, key: KeyObject, closing: Cancellation) {
    this.authority = authority;
    this.key = key;
    this.closing = closing;
    const { crv, kty, x, y } = createPublicKey(key).export({ format: 'jwk' });
    // The thumbprint depends on this order.
    const jwk = { crv, kty, x, y };
    this.signer = { jwk };
    this.thumbprint = createHash('sha256').update(JSON.stringify(jwk)).digest('base64url');
  }

  /** Finds the key's account, or makes it. */
  async logIn(): Promise<Directory> {
    const { directory: url, email } = this.authority;
    const reply = await this.fetch(url);
    const directory = reply.status === 200 ? (objectIn(reply) as Directory | undefined) : undefined;
    if (!directory?.newAccount) throw new Error(`no ACME directory came from that address (status ${reply.status})`);
    this.newNonce = directory.newNonce;
    const contact = email === undefined ? undefined : [`mailto:${email}`];
    const { status, headers } = await this.post(directory.newAccount, { termsOfServiceAgreed: true, contact });
    if (!headers.location) throw new Error('the authority named no account');
    this.signer = { kid: headers.location };
    // An account that was there already has ignored the address.
    if (status === 200 && contact) await this.post(headers.location, { contact });
    return directory;
  }

  /** Without a payload, it only reads. Rejects with an AcmeError if the authority refuses. */
  async post(url: string, payload?: object): Promise<Fetched> {
    for (let tries = 1; ; tries++) {
      if (!this.nonce) await this.fetch(this.newNonce, { method: 'HEAD' });
      const body = this.signed(url, payload ? encode(payload) : '');
      const reply = await this.fetch(url, { method: 'POST', body });
      if (reply.status < 300) return reply;
      const problem = problemOf(reply);
      const isStale = problem.type === 'urn:ietf:params:acme:error:badNonce';
      if (!isStale || tries === MAX_NONCE_TRIES) throw new AcmeError(problem, retryAfterMs(reply));
    }
  }

  private signed(url: string, payload: string): Buffer {
    const header = encode({ alg: 'ES256', ...this.signer, nonce: this.nonce, url });
    this.nonce = undefined;
    const signature = sign('sha256', Buffer.from(`${header}.${payload}`), { key: this.key, dsaEncoding: 'ieee-p1363' });
    return Buffer.from(JSON.stringify({ protected: header, payload, signature: signature.toString('base64url') }));
  }

  private async fetch(url: string, { method, body }: Pick<FetchOptions, 'method' | 'body'> = {}): Promise<Fetched> {
    if (!/^https:/i.test(url)) throw new Error('the authority named an address that is not https://');
    const headers = {
      'user-agent': `node/${process.versions.node}`,
      ...(body && { 'content-type': 'application/jose+json' }),
    };
    const options = { method, body, headers, maxBytes: MAX_BYTES, trust: this.authority.trust };
    const reply = await withTimeout(REQUEST_TIMEOUT_MS, this.closing, (cancellation) =>
      fetchVia(direct, url, { ...options, cancellation }),
    );
    this.nonce = /^[\w-]+$/.exec(reply.headers['replay-nonce']?.toString() ?? '')?.[0];
    return reply;
  }
}

// One order, from the account to the certificate, with the HTTP-01 challenge (RFC 8555, sections 7.4, 7.5 and 8.3).
import type { KeyObject } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { isIP } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import type { Cancellation } from '../../net/cancellation.ts';
import { AcmeError, AcmeSession, type Authority, jsonOf, type Problem, retryAfterMs } from './acme-session.ts';
import type { Pems } from './pems.ts';
import { makeRequest } from './self-signed.ts';

const CHALLENGE_PATH = '/.well-known/acme-challenge/';
const MAX_CONNECTIONS = 256;
const IDLE_MS = 10_000;
const FIRST_POLL_MS = 250;
const LONGEST_POLL_MS = 30_000;
/** Let's Encrypt certifies an address under this profile alone. */
const ADDRESS_PROFILE = 'shortlived';
const LISTEN_ADVICE: Record<string, string> = {
  EACCES: 'this user may not listen on it',
  EADDRINUSE: 'another program listens on it',
};

export interface Wanted {
  readonly authority: Authority;
  readonly account: KeyObject;
  readonly hosts: readonly string[];
  readonly listen: Address;
}

interface Resource {
  readonly status: string;
  readonly error?: Problem;
}

interface Order extends Resource {
  readonly authorizations: readonly string[];
  readonly finalize: string;
  readonly certificate: string;
}

interface Authorization extends Resource {
  readonly challenges: readonly (Resource & { type: string; url: string; token: string })[];
}

/** `answers` are by path. */
async function answerChallenges({ host, port }: Address, answers: ReadonlyMap<string, string>): Promise<Server> {
  const server = createServer((request, response) => {
    const answer = answers.get(request.url ?? '');
    response.writeHead(answer ? 200 : 404, { 'content-type': 'application/octet-stream' }).end(answer);
  });
  server.maxConnections = MAX_CONNECTIONS;
  // Without a host, Node also copes with a machine that has no IPv6.
  server.setTimeout(IDLE_MS).listen({ host: host === '::' ? undefined : host, port });
  await once(server, 'listening').catch((error) => {
    const why = LISTEN_ADVICE[codeOf(error) ?? ''] ?? messageOf(error);
    throw new Error(`cannot answer the challenge on port ${port}: ${why}`);
  });
  return server.on('error', () => {});
}

/** Reads it again for as long as the authority works on it. */
async function outcome<T extends Resource>(session: AcmeSession, url: string): Promise<T> {
  for (let pauseMs = FIRST_POLL_MS; ; ) {
    await sleep(Math.min(pauseMs, LONGEST_POLL_MS), undefined, { ref: false });
    const reply = await session.post(url);
    const resource = jsonOf<T>(reply);
    if (resource.status !== 'pending' && resource.status !== 'processing') return resource;
    pauseMs = Math.max(2 * pauseMs, retryAfterMs(reply));
  }
}

function expectStatus({ status, error }: Resource, expected: string, cause = error): void {
  if (status !== expected) throw new AcmeError(cause ?? { detail: `it is ${status}` });
}

async function authorize(session: AcmeSession, url: string, answers: Map<string, string>): Promise<void> {
  const { status, challenges } = jsonOf<Authorization>(await session.post(url));
  if (status === 'valid') return;
  const challenge = challenges.find(({ type }) => type === 'http-01');
  if (!challenge) throw new Error('the authority offers no HTTP-01 challenge');
  answers.set(CHALLENGE_PATH + challenge.token, `${challenge.token}.${session.thumbprint}`);
  if (challenge.status === 'pending') await session.post(challenge.url, {});
  const result = await outcome<Authorization>(session, url);
  expectStatus(result, 'valid', result.challenges.find(({ error }) => error)?.error);
}

/** The port is open only meanwhile. `closing` is the only deadline there is. */
export async function orderCertificate(wanted: Wanted, closing: Cancellation): Promise<Pems> {
  const { authority, account, hosts, listen } = wanted;
  const answers = new Map<string, string>();
  // First, since an authority allows few failed challenges.
  const server = await answerChallenges(listen, answers);
  const stop = (): void => server.close().closeAllConnections();
  const unlink = closing.onCancel(stop);
  try {
    const session = new AcmeSession(authority, account, closing);
    const { newOrder, meta } = await session.logIn();
    const identifiers = hosts.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value }));
    const profile = hosts.some(isIP) && meta?.profiles?.[ADDRESS_PROFILE] !== undefined ? ADDRESS_PROFILE : undefined;
    const created = await session.post(newOrder, { identifiers, profile });
    const { location = '' } = created.headers;
    const { authorizations, finalize } = jsonOf<Order>(created);
    for (const url of authorizations) await authorize(session, url, answers);
    expectStatus(await outcome<Order>(session, location), 'ready');

    const { request, key } = await makeRequest(hosts);
    await session.post(finalize, { csr: request.toString('base64url') });
    const order = await outcome<Order>(session, location);
    expectStatus(order, 'valid');
    return { cert: (await session.post(order.certificate)).body.toString(), key };
  } finally {
    unlink();
    stop();
  }
}

// POST /api/verify: a code for a key, once.
import { randomBytes } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { messageOf } from '../../base/errors.ts';
import { throttled } from '../../base/throttle.ts';
import { createChaff } from '../../shaping/http-chaff/middleware.ts';
import { linkSource } from '../fleet.ts';
import { readJson } from '../invites/body.ts';
import { cleanCode, hashSecret, kindOf } from '../invites/codes.ts';
import { Guesses } from '../invites/guesses.ts';
import { Refusal } from '../invites/refusal.ts';
import { draftKey } from '../keys.ts';
import { dynamicLinksOf, linkOf } from '../links.ts';
import type { Operator } from '../operator.ts';
import { isOutlineCipher } from '../outline-ciphers.ts';
import type { Routes } from './routes.ts';

const TYPE = 'application/json';
const BODY_BYTES = 2048;

/** The middleware evens out the wire. Bodies are even too, for a proxy in front that drops unknown headers. */
function padded(fields: object): string {
  const room = Math.max(BODY_BYTES - Buffer.byteLength(JSON.stringify({ ...fields, padding: '' })), 0);
  const padding = randomBytes(3 * Math.floor(room / 4)).toString('base64');
  return JSON.stringify({ ...fields, padding }) + ' '.repeat(room % 4);
}

async function readCode(request: IncomingMessage): Promise<string> {
  const { code, padding = '', ...unknown } = Object(await readJson(request));
  const isWellFormed = typeof code === 'string' && typeof padding === 'string' && Object.keys(unknown).length === 0;
  if (isWellFormed) return cleanCode(code);
  throw new Refusal('unparsable_request', 'send "code" as text, and no other field but "padding"');
}

export function createVerify(operator: Operator): Routes {
  const { store, log } = operator;
  const [warnOfGuesses, logFailure] = [throttled(log.warn), throttled(log.error)];
  const guesses = { short: new Guesses('short'), long: new Guesses('long') };
  const chaff = createChaff({
    status: 200,
    responder: () => ({ type: TYPE, body: padded({}) }),
    minDelayMs: 200,
    onExposed: (by) => log.debug('a reply to an invite stood out', { by }),
  });

  async function redeem(request: IncomingMessage): Promise<{ accessUrl: string; staticUrl?: string }> {
    const address = request.socket.remoteAddress ?? '';
    const code = await readCode(request);
    const { settings, node } = await linkSource(operator);
    const hash = hashSecret(settings.hashKey, code);
    const claim = await guesses[kindOf(code) ?? 'short'].attempt(address, hash, () =>
      store.claimInvite(hash, Date.now(), ({ terms }) => draftKey(settings, terms)),
    );
    if ('refusal' in claim) {
      if (claim.refusal === 'expired') throw new Refusal('code_expired', 'that code has expired');
      throw new Refusal('code_invalid', 'that code is wrong, or has been used');
    }
    log.info('an invite was redeemed', { key: claim.key.id });
    // The code is spent, so the key goes out whatever happens here.
    await operator.settled().catch((error) => logFailure('a new key is not served yet', { error: messageOf(error) }));
    const { dynamicUrl } = dynamicLinksOf(claim.key, node);
    const link = linkOf(claim.key, node, settings);
    // Of the stock apps only Outline takes ssconf://, and such a link would hide a shape that Outline ignores.
    const { method, shape = 'mux' } = claim.key;
    const needsLink = dynamicUrl !== undefined && (!isOutlineCipher(method) || shape !== 'mux');
    return { accessUrl: dynamicUrl ?? link, staticUrl: needsLink ? link : undefined };
  }

  function asRefusal(error: unknown): Refusal {
    if (!(error instanceof Refusal)) {
      logFailure('cannot redeem an invite', { error: messageOf(error) });
      return new Refusal('internal_server_error', 'the server failed');
    }
    if (error.errorCode === 'quota_exceeded') warnOfGuesses('refusing invite codes after too many attempts');
    return error;
  }

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { status, headers, body } = await redeem(request).then(
      (links) => ({ status: 200, headers: {}, body: links }),
      asRefusal,
    );
    response.writeHead(status, { 'content-type': TYPE, 'cache-control': 'no-store', ...headers }).end(padded(body));
  }

  return (request, response) =>
    new Promise((resolve) => {
      response.once('close', resolve);
      chaff.middleware(request, response, () => resolve(answer(request, response)));
    });
}

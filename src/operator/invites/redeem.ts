// The invited person's side.
import { randomInt } from 'node:crypto';
import { messageOf, UsageError } from '../../base/errors.ts';
import { amongChaff, padJson } from '../../shaping/http-chaff/client.ts';
import { cleanCode, kindOf, parseInviteLink } from './codes.ts';
import { post } from './post.ts';

/** Bodies keep to four digits of length, so that the heads are of one size. */
const BODY_BYTES = [1400, 2700] as const;
const CHAFF_HEADER = { 'x-chaff': '1' };
const CHAFF_HEADER_BYTES = 'x-chaff: 1\r\n'.length;

const EXPLANATIONS = new Map([
  ['code_invalid', 'that code is wrong, or has been used: check it, or ask for a new invite'],
  ['code_expired', 'that code has expired: ask for a new invite'],
  ['quota_exceeded', 'the server has seen too many wrong codes: try again in 15 minutes'],
]);

export interface Invitation {
  readonly url: string;
  readonly code: string;
  readonly pin?: string;
}

function parsePin(text: string): string {
  const pin = text.trim().replaceAll(':', '').toUpperCase();
  if (!/^[0-9A-F]{64}$/.test(pin)) throw new UsageError('a pin has 64 hex digits: check that all of it was copied');
  return pin;
}

function verifyUrl(server: string): string {
  const written = server.includes('://') ? server : `https://${server}`;
  const url = URL.canParse(written) ? new URL(written) : undefined;
  if (url?.protocol !== 'https:') throw new UsageError("a code is sent only by HTTPS: give the server's https:// URL");
  return `${url.origin}${url.pathname.replace(/(\/invite)?\/*$/, '')}/api/verify`;
}

/** `server` reaches the same endpoint by another address, so a link's pin still holds. */
export function readInvitation(text: string, given: { server?: string; pin?: string }): Invitation {
  const isLink = text.includes('://');
  const link = isLink ? parseInviteLink(text.trim()) : undefined;
  if (isLink && !link) throw new UsageError('that is not an invite\'s link, which has "/invite#code=" in it');
  const code = cleanCode(link?.code ?? text);
  if (!kindOf(code)) throw new UsageError('a code has 8 digits, or 16 letters and digits: check that it is whole');
  const server = given.server ?? link?.server;
  if (server === undefined) throw new UsageError('a code needs --server URL, and --pin SHA256 if you were given one');
  const [pin, other = pin] = [given.pin, link?.pin].flatMap((each) => (each === undefined ? [] : parsePin(each)));
  if (pin !== other) throw new UsageError('--pin differs from the pin in the link');
  return { url: verifyUrl(server), code, pin };
}

function send({ url, code, pin }: Invitation, isChaff: boolean): ReturnType<typeof post> {
  const bytes = randomInt(...BODY_BYTES);
  const headers = { 'content-type': 'application/json', accept: 'application/json', ...(isChaff && CHAFF_HEADER) };
  return post(url, isChaff ? padJson({}, bytes - CHAFF_HEADER_BYTES) : padJson({ code }, bytes), { headers, pin });
}

function parseReply(body: Buffer): { accessUrl?: unknown; errorCode?: unknown } {
  try {
    return JSON.parse(body.toString()) ?? {};
  } catch {
    return {};
  }
}

async function trade(invitation: Invitation): Promise<string> {
  const { status, body } = await send(invitation, false).catch((error) => {
    const reason = messageOf(error);
    if (!/certificate/i.test(reason)) throw new Error(`no answer from ${new URL(invitation.url).host}: ${reason}`);
    const advice = invitation.pin ? 'try another network, or ask for a new invite' : 'ask for its --pin';
    throw new Error(`the code was not sent, since the server is not verified (${reason}): ${advice}`);
  });
  const { accessUrl, errorCode } = parseReply(body);
  if (status === 200 && typeof accessUrl === 'string' && /^(ss|ssconf):\/\/[!-~]+$/.test(accessUrl)) return accessUrl;
  throw new Error(EXPLANATIONS.get(String(errorCode)) ?? `the server answered with status ${status}, and no key`);
}

/** `onKey` is called as soon as the key is there. Decoys may follow it. */
export function redeemInvite(
  invitation: Invitation,
  chaff: { count: number; meanMs: number },
  onKey: (accessUrl: string) => void,
): Promise<void> {
  return amongChaff(
    async () => onKey(await trade(invitation)),
    () => send(invitation, true),
    chaff,
  );
}

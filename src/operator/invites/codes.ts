// An invite's two codes, and the link that carries the long one.
import { createHmac, randomInt } from 'node:crypto';

export type CodeKind = 'short' | 'long';

const FORMS = {
  short: { length: 8, alphabet: '0123456789' },
  long: { length: 16, alphabet: 'abcdefghijklmnopqrstuvwxyz0123456789' },
};

export function makeCode(kind: CodeKind): string {
  const { length, alphabet } = FORMS[kind];
  return Array.from({ length }, () => alphabet[randomInt(alphabet.length)]).join('');
}

/** The digits of Arabic and Persian keyboards. The low four bits of each are its value. */
const EASTERN_DIGITS = /[\u0660-\u0669\u06f0-\u06f9]/g;

/** A code as people type or paste it: in groups, in capitals, in their own digits or between direction marks. */
export function cleanCode(typed: string): string {
  return typed
    .normalize('NFKC')
    .replace(EASTERN_DIGITS, (digit) => String(digit.charCodeAt(0) & 15))
    .replace(/[\s\p{Cf}\p{Pd}]/gu, '')
    .toLowerCase();
}

export function kindOf(code: string): CodeKind | undefined {
  return (['short', 'long'] as const).find((kind) => {
    const { length, alphabet } = FORMS[kind];
    return code.length === length && [...code].every((character) => alphabet.includes(character));
  });
}

/** Keyed, since a plain hash of 8 digits is undone by trying them all. */
export function hashSecret(hashKey: string, secret: string): string {
  return createHmac('sha256', hashKey).update(secret).digest('base64url');
}

/** Browsers and chat previews do not send a fragment, so the code stays out of every request but the one to spend it. */
export function formatInviteLink(inviteUrl: string, code: string, pin: string | undefined): string {
  return `${inviteUrl}/invite#${new URLSearchParams({ code, ...(pin && { pin }) })}`;
}

export function parseInviteLink(link: string): { server: string; code: string; pin?: string } | undefined {
  if (!URL.canParse(link)) return undefined;
  const { protocol, host, pathname, hash } = new URL(link);
  const parts = new URLSearchParams(hash.slice(1));
  const [code, base] = [parts.get('code'), /^(.*)\/invite\/?$/.exec(pathname)?.[1]];
  if (code === null || base === undefined) return undefined;
  return { server: `${protocol}//${host}${base}`, code, pin: parts.get('pin') ?? undefined };
}

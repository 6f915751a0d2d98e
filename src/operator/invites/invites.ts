// Issuing invites and following them, for the API and the command line alike.
import { randomUUID } from 'node:crypto';
import { UsageError } from '../../base/errors.ts';
import { linkSource } from '../fleet.ts';
import { draftKey, PortInUse } from '../keys.ts';
import type { Invite, KeyTerms, NodeReport } from '../model.ts';
import type { Operator } from '../operator.ts';
import { Conflict, type Store } from '../store/store.ts';
import { formatInviteLink, hashSecret, makeCode } from './codes.ts';
import { purgeOldInvites } from './purge.ts';
import { Refusal } from './refusal.ts';
import { parsePhone, sendSms } from './sms.ts';

const SHORT_LIFE_MS = 15 * 60_000;
const LONG_LIFE_MS = 24 * 3600_000;
const CODE_ATTEMPTS = 6;

export interface Order {
  readonly terms: Partial<KeyTerms>;
  readonly uuid?: string;
  readonly phone?: string;
  /** The text is handed back, not sent. */
  readonly onlyGenerateSMS?: boolean;
  readonly issuer?: string;
  readonly externalIssuerId?: string;
}

/** In seconds. */
export interface Timestamps {
  readonly expiresAtTimestamp: number;
  readonly longExpiresAtTimestamp: number;
}

export interface Issued extends Timestamps {
  readonly uuid: string;
  readonly code: string;
  readonly expiresAt: string;
  readonly longExpiresAt: string;
  /** Only where there is a public endpoint. */
  readonly link?: string;
  readonly phone?: string;
  readonly generatedSMS?: string;
}

export interface InviteView extends Pick<Invite, 'uuid' | 'createdAt' | 'expiresAt' | 'longExpiresAt' | 'keyId'> {
  readonly name: string;
  readonly state: 'open' | 'claimed' | 'expired';
}

const formatTime = (time: number): string => new Date(time).toUTCString().replace('GMT', 'UTC');

export function timestampsOf({ expiresAt, longExpiresAt }: Invite): Timestamps {
  return { expiresAtTimestamp: Math.floor(expiresAt / 1000), longExpiresAtTimestamp: Math.floor(longExpiresAt / 1000) };
}

export function viewInvite(invite: Invite): InviteView {
  const { uuid, terms, createdAt, expiresAt, longExpiresAt, keyId, claimedAt } = invite;
  const unclaimed = Date.now() < Math.max(expiresAt, longExpiresAt) ? 'open' : 'expired';
  const state = claimedAt === undefined ? unclaimed : 'claimed';
  return { uuid, name: terms.name ?? '', state, createdAt, expiresAt, longExpiresAt, keyId };
}

/** A trusted certificate is not pinned: it may be renewed before the link is opened. */
export const pinOf = (node: NodeReport): string | undefined => (node.isTrusted ? undefined : node.certSha256);

async function addWithCodes(store: Store, hashKey: string, order: Order) {
  const { terms, issuer, externalIssuerId, uuid = randomUUID() } = order;
  const createdAt = Date.now();
  const after = (lifeMs: number): number => Math.min(createdAt + lifeMs, terms.expiresAt ?? Infinity);
  const times = { createdAt, expiresAt: after(SHORT_LIFE_MS), longExpiresAt: after(LONG_LIFE_MS) };
  for (let attempt = 1; ; attempt++) {
    const [short, long] = [makeCode('short'), makeCode('long')];
    const hashes = { shortHash: hashSecret(hashKey, short), longHash: hashSecret(hashKey, long) };
    const invite: Invite = { uuid: uuid.toLowerCase(), ...hashes, ...times, terms, issuer, externalIssuerId };
    try {
      await store.addInvite(invite);
      return { invite, short, long };
    } catch (error) {
      if (!(error instanceof Conflict) || attempt === CODE_ATTEMPTS) throw error;
      if (error.field === 'uuid') throw new Refusal('uuid_already_exists', 'an invite with that uuid exists already');
    }
  }
}

/** Throws a UsageError for terms that no key can have, and otherwise a Refusal. */
export async function issueInvite(operator: Operator, order: Order): Promise<Issued> {
  const { store, log } = operator;
  const { terms, onlyGenerateSMS } = order;
  const { settings, node } = await linkSource(operator);
  // Better that it fails now than for the person invited.
  draftKey(settings, terms);
  if (terms.port !== undefined && !(await operator.canServe(terms.port))) throw new PortInUse(terms.port);
  if (terms.expiresAt !== undefined && terms.expiresAt <= Date.now()) {
    throw new UsageError('the key would have expired already');
  }
  const phone = order.phone || onlyGenerateSMS ? parsePhone(order.phone ?? '') : undefined;
  if (phone && !node.inviteUrl) throw new Refusal('sms_failure', 'there is no link to send: serve with --invites');
  const sms = onlyGenerateSMS ? undefined : settings.sms;
  if (phone && !sms && !onlyGenerateSMS) {
    throw new Refusal('sms_failure', 'no SMS gateway is set: name one with "winnow invite sms"');
  }

  await purgeOldInvites(store);
  const { invite, short, long } = await addWithCodes(store, settings.hashKey, order);
  const link = node.inviteUrl && formatInviteLink(node.inviteUrl, long, pinOf(node));
  const text = `Your invitation works once, and for a day at most: ${link}`;
  if (phone && sms) {
    await sendSms(sms, phone, text).catch(async (error) => {
      // The gateway may have seen the link, and the caller will not.
      await store.expireInvite(invite.uuid, Date.now());
      throw error;
    });
  }
  log.debug('issued an invite', { uuid: invite.uuid, issuer: invite.issuer });
  return {
    uuid: invite.uuid,
    code: short,
    link,
    expiresAt: formatTime(invite.expiresAt),
    longExpiresAt: formatTime(invite.longExpiresAt),
    ...timestampsOf(invite),
    phone,
    generatedSMS: onlyGenerateSMS ? text : undefined,
  };
}

/** The holder of an API key, named by `issuer`, sees only what that key issued. */
export async function findInvite(store: Store, uuid: string, issuer?: string): Promise<Invite> {
  const invite = await store.invite(uuid.toLowerCase());
  if (!invite) throw new Refusal('code_not_found', 'no invite has that uuid');
  if (issuer !== undefined && invite.issuer !== issuer) {
    throw new Refusal('code_user_unauthorized', 'that invite was not issued with this API key');
  }
  return invite;
}

export async function expireInvite(store: Store, uuid: string, issuer?: string): Promise<Invite> {
  const found = await findInvite(store, uuid, issuer);
  const invite = (await store.expireInvite(found.uuid, Date.now())) ?? found;
  if (invite.claimedAt === undefined) return invite;
  throw new Refusal('code_invalid', 'that invite has been redeemed: remove its key instead');
}

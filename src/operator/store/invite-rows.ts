import type { Invite } from '../model.ts';
import { numberOf, pageOf, type Reader, record, records, type Writer } from './database.ts';
import { addKey } from './key-rows.ts';
import { type Claim, Conflict, type NewKey } from './store.ts';

const endOf = (invite: Invite): number => Math.max(invite.expiresAt, invite.longExpiresAt);

export const readInvite = (reader: Reader, uuid: string): Promise<Invite | undefined> =>
  record(reader, 'SELECT body FROM invites WHERE uuid = ?', [uuid]);
const withCode = (reader: Reader, hash: string): Promise<Invite | undefined> =>
  record(reader, 'SELECT body FROM invites WHERE short_hash = ? OR long_hash = ?', [hash, hash]);

async function rewrite(writer: Writer, invite: Invite): Promise<Invite> {
  const values = [endOf(invite), JSON.stringify(invite), invite.uuid];
  await writer.run('UPDATE invites SET ends_at = ?, body = ? WHERE uuid = ?', values);
  return invite;
}

export async function listInvites(
  reader: Reader,
  page: { offset?: number; limit?: number },
): Promise<{ invites: Invite[]; total: number }> {
  const newestFirst = 'SELECT body FROM invites ORDER BY created_at DESC, place DESC LIMIT ? OFFSET ?';
  return {
    invites: await records(reader, newestFirst, pageOf(page)),
    total: await numberOf(reader, 'SELECT count(*) AS n FROM invites'),
  };
}

export async function addInvite(writer: Writer, invite: Invite): Promise<void> {
  const { uuid, shortHash, longHash, createdAt } = invite;
  if (await readInvite(writer, uuid)) throw new Conflict('uuid');
  if ((await withCode(writer, shortHash)) || (await withCode(writer, longHash))) throw new Conflict('code');
  await writer.run('INSERT INTO invites VALUES ((SELECT coalesce(max(place), 0) + 1 FROM invites), ?, ?, ?, ?, ?, ?)', [
    uuid,
    shortHash,
    longHash,
    createdAt,
    endOf(invite),
    JSON.stringify(invite),
  ]);
}

export async function expireInvite(writer: Writer, uuid: string, now: number): Promise<Invite | undefined> {
  const invite = await readInvite(writer, uuid);
  if (!invite || invite.claimedAt !== undefined) return invite;
  const { expiresAt, longExpiresAt } = invite;
  return rewrite(writer, {
    ...invite,
    expiresAt: Math.min(expiresAt, now),
    longExpiresAt: Math.min(longExpiresAt, now),
  });
}

export async function claimInvite(
  writer: Writer,
  hash: string,
  now: number,
  makeKey: (invite: Invite) => NewKey,
): Promise<Claim> {
  const invite = await withCode(writer, hash);
  if (!invite) return { refusal: 'invalid' };
  if (now >= (hash === invite.longHash ? invite.longExpiresAt : invite.expiresAt)) return { refusal: 'expired' };
  if (invite.claimedAt !== undefined) return { refusal: 'invalid' };
  const key = await addKey(writer, makeKey(invite));
  await rewrite(writer, { ...invite, claimedAt: now, keyId: key.id });
  return { key };
}

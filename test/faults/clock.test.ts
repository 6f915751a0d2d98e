// A clock that jumps ahead and comes back. test/interop/faults has the same on the real program.
import { expect, test } from 'vitest';
import { RecentTable } from '../../src/crypto/recent.ts';
import { purgeOldInvites } from '../../src/operator/invites/purge.ts';
import { addKey } from '../../src/operator/keys.ts';
import { DAY_MS, dayOf } from '../../src/operator/model.ts';
import { usedBytes } from '../../src/operator/quota.ts';
import { movableDate } from '../helpers/clock.ts';
import { expectUnknown, holderOf, startNode } from '../helpers/node.ts';
import { newInvite, newKey, tempStore } from '../helpers/store.ts';

const YEAR_MS = 365 * DAY_MS;

test('a key that a wrong clock expired is served again', async () => {
  const node = await startNode();
  const move = movableDate();
  const key = await addKey(node, { expiresAt: Date.now() + DAY_MS });
  const holder = await holderOf(node, key);
  const ended = (await holder.echoing()).rest();
  move(YEAR_MS);
  await ended;
  await expectUnknown(node, key);
  move(-YEAR_MS);
  await node.settled();
  await holder.echoing();
});

test('a clock that runs ahead deletes no invite, and an old one goes all the same', async () => {
  const store = await tempStore();
  const expiresAt = Date.now() + DAY_MS;
  await store.addInvite(newInvite('open', { expiresAt, longExpiresAt: expiresAt }));
  await store.addInvite(newInvite('old'));
  movableDate()(YEAR_MS);
  await purgeOldInvites(store);
  expect((await store.dump()).invites.map(({ uuid }) => uuid)).toEqual(['open']);
});

test('a reset that is dated in the future leaves no usage uncounted', async () => {
  const store = await tempStore();
  const day = dayOf(Date.now());
  const key = await store.addKey(newKey({ reset: { day: day + 365, bytes: 0 } }));
  await store.addUsage({ node: 'n', sequence: 1, rows: [{ keyId: key.id, day, up: 3, down: 4 }] });
  expect((await usedBytes(store, [key], await store.settings(), Date.now())).get(key.id)).toBe(7);
});

test.each([
  ['waits out a short step back', 600_000, false],
  ['does not stay full for a year', YEAR_MS, true],
])('a replay table %s', (_, setbackMs, hasRoom) => {
  const move = movableDate();
  const table = new RecentTable({ periodMs: 60_000, most: 1, mostForAnOwner: 1, valueWords: 0 });
  function isTaken(number) {
    const id = Int32Array.of(7, 0, 0, number);
    table.enter();
    const isNew = table.find(id) === 0 && table.add(Int32Array.of(7, 0, 0, 0), id) !== 0;
    table.leave();
    return isNew;
  }
  expect(isTaken(1)).toBe(true);
  move(-setbackMs);
  expect([isTaken(1), isTaken(2)]).toEqual([false, false]);
  move(60_000);
  expect([isTaken(1), isTaken(2)]).toEqual([false, hasRoom]);
});

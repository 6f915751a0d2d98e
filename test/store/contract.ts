// What every database has to pass. `newDatabase()` makes an empty one, and returns how to open one more store on it.
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { eventually } from '../helpers/net.ts';
import { newInvite, newKey } from '../helpers/store.ts';

const idsOf = ({ keys }) => keys.map(({ id }) => id);
const times = (count, make) => Array.from({ length: count }, (_, at) => make(at));
const sum = (rows) => ({ up: rows.reduce((n, { up }) => n + up, 0), down: rows.reduce((n, { down }) => n + down, 0) });
const fail = () => {
  throw new Error('changed my mind');
};

export function storeContract(newDatabase) {
  const fresh = async () => (await newDatabase())();
  async function pair() {
    const open = await newDatabase();
    return Promise.all([open(), open()]);
  }

  test('a new store has secrets of its own, which all who open it at once agree on', async () => {
    const [[a, b], other] = [await pair(), await fresh()];
    const settings = await a.settings();
    expect(settings.blocks).toEqual({ ports: ['25'], domains: [], networks: [] });
    expect(await b.settings()).toEqual(settings);
    for (const field of ['serverId', 'apiPrefix', 'hashKey']) {
      expect(settings[field]).toMatch(/^[\w-]{22,}$/);
      expect((await other.settings())[field]).not.toBe(settings[field]);
    }
  });

  test('a patch sets, keeps and takes away; a change that throws leaves no trace', async () => {
    const store = await fresh();
    const key = await store.addKey(newKey({ name: 'a', speed: '1mbit', port: 9 }));
    const { speed: _, ...rest } = key;
    const changed = await store.updateKey(key.id, () => ({ name: 'b', speed: null, port: undefined }));
    expect(changed).toStrictEqual({ ...rest, name: 'b' });
    const revision = await store.revision();
    await expect(store.updateKey(key.id, fail)).rejects.toThrow('changed my mind');
    await expect(store.updateSettings(fail)).rejects.toThrow('changed my mind');
    expect(await store.updateKey('none', fail)).toBeUndefined();
    expect([await store.key(key.id), await store.revision()]).toEqual([changed, revision]);
  });

  test('two writers lose nothing', async () => {
    const stores = await pair();
    await Promise.all(times(20, (at) => stores[at % 2].updateSettings(({ port = 0 }) => ({ port: port + 1 }))));
    expect((await stores[0].settings()).port).toBe(20);
  });

  test('ids count up, pass over those that were chosen, and never go back', async () => {
    const store = await fresh();
    for (const id of [undefined, '1', 'x', undefined]) await store.addKey(newKey({ id }));
    expect([await store.removeKey('2'), await store.removeKey('2')]).toEqual([true, false]);
    await store.addKey(newKey());
    await store.updateKey('0', () => ({ token: 'new' }));
    expect(idsOf(await store.keys())).toEqual(['0', '1', 'x', '3']);
    expect([(await store.keyByToken('new')).id, await store.keyByToken('old')]).toEqual(['0', undefined]);
  });

  test('an id is unique, and so is a password on one port', async () => {
    const store = await fresh();
    await store.addKey(newKey({ password: 'p' }));
    await expect(store.addKey(newKey({ id: '0' }))).rejects.toMatchObject({ field: 'id' });
    await expect(store.addKey(newKey({ password: 'p' }))).rejects.toMatchObject({ field: 'password' });
    expect((await store.addKey(newKey({ password: 'p', port: 9 }))).id).toBe('1');
    await expect(store.updateKey('1', () => ({ port: null }))).rejects.toMatchObject({ field: 'password' });
  });

  test('names stay text, and are found in any case and script', async () => {
    const store = await fresh();
    const names = ['Мама', '100%', "'; DROP TABLE access_keys; --", 'a_b\\', '🙂 ?', 'ΟΔΟΣ', 'мамин'];
    for (const name of names) await store.addKey(newKey({ name }));
    expect((await store.keys()).keys.map(({ name }) => name)).toEqual(names);
    const found = { МАМ: '0,6', '%': '1', "'": '2', _b: '3', '\\': '3', '🙂': '4', οδοσ: '5', 6: '6', 'z\0': '' };
    for (const [search, ids] of Object.entries(found)) expect(idsOf(await store.keys({ search })).join()).toBe(ids);
    expect(await store.keys({ search: 'мам', offset: 1, limit: 1 })).toMatchObject({ keys: [{ id: '6' }], total: 2 });
    expect(idsOf(await store.keys({ offset: 5 }))).toEqual(['5', '6']);
  });

  test('changes are listed since a revision, and a watcher hears of those of any process', async () => {
    const [store, other] = await pair();
    for (const id of 'abc') await store.addKey(newKey({ id }));
    const whole = await store.changesAfter(0);
    expect([whole.isWhole, idsOf(whole)]).toEqual([true, ['a', 'b', 'c']]);

    let heard = 0;
    const stop = store.watch(async () => (heard = await store.revision().catch(() => 0)));
    for (const write of [
      () => other.removeKey('a'),
      () => store.removeKey('b'),
      () => other.addKey(newKey({ id: 'b' })),
      () => other.updateSettings(() => ({ name: 'new' })),
    ]) {
      await write();
      const revision = await other.revision();
      await eventually(() => expect(heard).toBe(revision), 15_000);
    }
    stop();
    const changes = { isWhole: false, keys: [{ id: 'b' }], removed: ['a'], settings: { name: 'new' } };
    expect(await store.changesAfter(whole.revision)).toMatchObject({ ...changes, revision: whole.revision + 4 });
    expect(await store.changesAfter(heard)).toMatchObject({ isWhole: false, keys: [], removed: [] });
    expect((await store.changesAfter(heard + 1)).isWhole).toBe(true);

    const gone = vi.fn();
    store.watch(gone)();
    await store.removeKey('b');
    expect(gone).not.toHaveBeenCalled();
  });

  test('many keys are all listed and counted, and old removals are forgotten', async () => {
    const store = await fresh();
    const keys = times(1005, (at) => newKey({ id: `k${at}` }));
    const usage = keys.map(({ id }) => ({ keyId: id, day: 1, up: 1, down: 2 }));
    await store.load({ ...(await store.dump()), keys, usage });
    expect((await store.keys()).keys).toEqual(keys);
    expect((await store.usageByKey(0)).size).toBe(1005);
    expect((await store.usageByKey(0, idsOf({ keys }).slice(2))).size).toBe(1003);

    const before = await store.revision();
    for (const { id } of keys.slice(0, -1)) await store.removeKey(id);
    expect(await store.changesAfter(before)).toMatchObject({ isWhole: true, keys: keys.slice(-1) });
    expect((await store.changesAfter(before + 4)).removed).toHaveLength(1000);
  });

  test('usage adds up as a plain list of rows would, in whatever order days arrive', async () => {
    const store = await fresh();
    const empty = { ...(await store.dump()), keys: [...'abc'].map((id) => newKey({ id })) };
    const [day, bytes] = [fc.integer({ min: 10, max: 15 }), fc.integer({ min: 1, max: 2 ** 40 })];
    const row = fc.record({ keyId: fc.constantFrom(...'abcz'), day, up: bytes, down: bytes });
    let sequence = 0;

    async function check(loaded, batches, from) {
      await store.load({ ...empty, usage: loaded });
      for (const rows of batches) await store.addUsage({ node: 'n', sequence: ++sequence, rows });
      await store.removeKey('c');
      await store.addKey(newKey({ id: 'c' }));
      const rows = [...loaded, ...batches.flat()].filter((each) => 'ab'.includes(each.keyId) && each.day >= from);
      const grouped = (some, field) =>
        [...new Set(some.map((each) => each[field]))].sort().map((v) => [v, sum(some.filter((r) => r[field] === v))]);
      const days = (some) => grouped(some, 'day').map(([each, total]) => ({ day: each, ...total }));
      const ofA = rows.filter(({ keyId }) => keyId === 'a');
      expect(await store.usageByKey(from)).toEqual(new Map(grouped(rows, 'keyId')));
      expect(await store.usageByKey(from, ['a', 'c', 'z'])).toEqual(new Map(grouped(ofA, 'keyId')));
      expect(await store.usageByDay(from)).toEqual(days(rows));
      expect(await store.usageByDay(from, 'a')).toEqual(days(ofA));
    }
    await fc.assert(fc.asyncProperty(fc.array(row), fc.array(fc.array(row), { maxLength: 3 }), day, check), {
      numRuns: 30,
    });
  });

  test('a batch that is sent again counts once', async () => {
    const store = await fresh();
    await store.addKey(newKey());
    const rows = [{ keyId: '0', day: 1, up: 1, down: 10 }];
    for (const [node, sequence] of ['a2', 'a2', 'a1', 'b1']) await store.addUsage({ node, sequence: +sequence, rows });
    expect(await store.usageByDay(0)).toEqual([{ day: 1, up: 2, down: 20 }]);
    expect([await store.usageSequence('a'), await store.usageSequence('c')]).toEqual([2, 0]);
  });

  test('of 50 who claim an invite at once, by either code, one gets a key', async () => {
    const stores = await pair();
    await stores[0].addInvite(newInvite('u'));
    const claim = (at) => stores[at % 2].claimInvite(at % 3 ? 'short-u' : 'long-u', 1500, ({ terms }) => newKey(terms));
    const claims = await Promise.all(times(50, claim));
    expect(claims.filter(({ refusal }) => refusal === 'invalid')).toHaveLength(49);
    expect(await stores[1].keys()).toMatchObject({ keys: [{ id: '0', name: 'u' }], total: 1 });
    expect(await stores[1].expireInvite('u', 1600)).toMatchObject({ claimedAt: 1500, keyId: '0', expiresAt: 2000 });
  });

  test('invites are unique, expire by code, survive a failed claim, and are listed and purged', async () => {
    const store = await fresh();
    for (const uuid of 'abc') await store.addInvite(newInvite(uuid));
    await expect(store.addInvite(newInvite('a'))).rejects.toMatchObject({ field: 'uuid' });
    await expect(store.addInvite(newInvite('d', { shortHash: 'long-a' }))).rejects.toMatchObject({ field: 'code' });
    expect(await store.claimInvite('none', 0, fail)).toEqual({ refusal: 'invalid' });
    expect(await store.claimInvite('short-a', 2000, fail)).toEqual({ refusal: 'expired' });
    await expect(store.claimInvite('long-a', 2000, fail)).rejects.toThrow('changed my mind');
    expect(await store.claimInvite('long-a', 2000, () => newKey())).toHaveProperty('key');

    expect(await store.expireInvite('b', 3000)).toMatchObject({ expiresAt: 2000, longExpiresAt: 3000 });
    expect(await store.claimInvite('long-b', 3000, fail)).toEqual({ refusal: 'expired' });
    expect(await store.invites({ limit: 2 })).toMatchObject({ invites: [{ uuid: 'c' }, { uuid: 'b' }], total: 3 });
    await store.purgeInvites(4000);
    expect((await store.invites({})).invites.map(({ uuid }) => uuid)).toEqual(['c', 'a']);
    expect(await store.invite('b')).toBeUndefined();
  });

  test('a dump loads into another store, which keeps only its nodes; a bad one changes nothing', async () => {
    const [store, other] = [await fresh(), await fresh()];
    const apiKey = { id: 'h', name: 'helper', hash: 'x', createdAt: 1 };
    for (const each of [store, store, other]) await each.addKey(newKey());
    await store.removeKey('1');
    await store.addUsage({ node: 'n', sequence: 1, rows: [{ keyId: '0', day: 7, up: 1, down: 2 }] });
    await store.addInvite(newInvite('u'));
    await store.addApiKey(apiKey);
    const node = { id: 'n', seenAt: 1, revision: 1, host: 'example.com', port: 1 };
    for (const seenAt of [0, 1]) await other.reportNode({ ...node, seenAt });

    const [contents, before, revision] = [await store.dump(), await other.dump(), await other.revision()];
    const twin = { ...contents.keys[0], id: 'twin' };
    await expect(other.load({ ...contents, keys: [...contents.keys, twin] })).rejects.toThrow('password');
    expect(await other.dump()).toEqual(before);

    await other.load(contents);
    expect(await other.dump()).toEqual(contents);
    expect([...contents.usage]).toEqual([{ keyId: '0', day: 7, up: 1, down: 2 }]);
    expect((await other.changesAfter(revision)).isWhole).toBe(true);
    expect((await other.addKey(newKey())).id).toBe('2');
    expect([await other.nodes(), await other.apiKeys()]).toEqual([[node], [apiKey]]);
    expect([await other.removeApiKey('h'), await other.removeApiKey('h')]).toEqual([true, false]);
  });

  test('a dump is of one moment', async () => {
    const store = await fresh();
    const keys = times(300, (at) => newKey({ id: `k${at}` }));
    await store.load({ ...(await store.dump()), keys });
    const rows = keys.map(({ id }) => ({ keyId: id, day: 1, up: 1, down: 0 }));
    const writes = times(6, (at) => store.addUsage({ node: 'n', sequence: at + 1, rows }));
    await writes[0];
    const counts = [...(await store.dump()).usage].map(({ up }) => up);
    await Promise.all(writes);
    expect(counts).toEqual(Array(300).fill(counts[0]));
  });
}

// A node counts each key's bytes, and holds it to its limits.
import { expect, test, vi } from 'vitest';
import { addKey, changeKey, resetUsage } from '../../src/operator/keys.ts';
import { DAY_MS, dayOf } from '../../src/operator/model.ts';
import { movableDate } from '../helpers/clock.ts';
import { expectEchoes, flood } from '../helpers/limits.ts';
import { eventually, tcpClient, tcpEcho, udpEcho, udpPeer } from '../helpers/net.ts';
import { expectUnknown, holderOf, startNode } from '../helpers/node.ts';
import { datagramSealer, firstFlight } from '../helpers/shadowsocks.ts';
import { tempStore } from '../helpers/store.ts';

const MIB = 1 << 20;
const soon = (assertion) => eventually(assertion, 15_000);

async function stored(store, id) {
  const { up = 0, down = 0 } = (await store.usageByKey(0)).get(id) ?? {};
  return up + down;
}

/** Downloads until the server ends it. */
async function useUp(node, key) {
  const peer = await (await holderOf(node, key)).connect(await flood());
  peer.write('go');
  await peer.rest();
  await node.settled();
}

test.each([
  ['its own limit', { dataLimit: { bytes: 3 * MIB, period: 'total' } }],
  ['its limit, though it has a speed', { dataLimit: { bytes: 3 * MIB, period: 'rolling' }, speed: '1gbit' }],
  ["the server's default", {}],
])('%s ends all that a key has, within 1 MiB, and holds after a restart', async (_which, terms) => {
  const store = await tempStore();
  const node = await startNode({ store });
  const key = await addKey(node, terms);
  await store.updateSettings(() => ({ dataLimit: { bytes: terms.dataLimit ? 1 : 3 * MIB, period: 'rolling' } }));
  await node.settled();
  const idle = await (await holderOf(node, key)).echoing();
  await useUp(node, key);
  await idle.rest();
  expect(await stored(store, key.id)).toBeGreaterThanOrEqual(3 * MIB);
  expect(await stored(store, key.id)).toBeLessThanOrEqual(4 * MIB);
  await expectUnknown(node, key);
  await node.stop();
  await expectUnknown(await startNode({ store }), key);
});

test('what was used before a restart counts after it', async () => {
  const store = await tempStore();
  const first = await startNode({ store });
  const key = await addKey(first, { dataLimit: { bytes: 5 * MIB, period: 'total' } });
  await expectEchoes(await (await holderOf(first, key)).echoing(), 2 * MIB);
  await first.stop();
  expect(await store.usageByDay(0, key.id)).toMatchObject([{ up: 2 * MIB + 4, down: 2 * MIB + 4 }]);
  await useUp(await startNode({ store }), key);
  expect(await stored(store, key.id)).toBeGreaterThanOrEqual(5 * MIB);
  expect(await stored(store, key.id)).toBeLessThanOrEqual(6 * MIB);
});

test('datagrams use a limit up too', async () => {
  const node = await startNode();
  const key = await addKey(node, { dataLimit: { bytes: 2000, period: 'total' } });
  const [idle, udp] = [await (await holderOf(node, key)).echoing(), await udpPeer()];
  udp.send(datagramSealer(key)(await udpEcho(), Buffer.alloc(1000)), node.address);
  await idle.rest();
  await soon(async () => expect(await stored(node.store, key.id)).toBe(2008));
});

test('a limit that is lowered below the usage ends the key at once', async () => {
  const node = await startNode();
  const key = await addKey(node, {});
  const peer = await (await holderOf(node, key)).echoing();
  await changeKey(node, key.id, { dataLimit: { bytes: 8, period: 'total' } });
  expect(await peer.rest()).toHaveLength(0);
});

test.each([
  ['a higher limit', 'total', (node, id) => changeKey(node, id, { dataLimit: { bytes: 9 * MIB, period: 'total' } })],
  ['a reset', 'total', resetUsage],
  ['the 30th day after', 'rolling', (_node, _id, move) => move(30 * DAY_MS)],
  ['a new month', 'monthly', (_node, _id, move) => move(31 * DAY_MS)],
])('%s lets a used-up key in again', async (_what, period, relieve) => {
  const node = await startNode();
  const key = await addKey(node, { dataLimit: { bytes: 1000, period, ...(period === 'monthly' && { day: 1 }) } });
  await useUp(node, key);
  await expectUnknown(node, key);
  await relieve(node, key.id, movableDate());
  await node.settled();
  await (await holderOf(node, key)).echoing();
});

test('a speed slows a connection that is already open', async () => {
  const node = await startNode();
  const key = await addKey(node, {});
  const peer = await (await holderOf(node, key)).echoing();
  await changeKey(node, key.id, { speed: '8mbit' });
  const began = performance.now();
  await expectEchoes(peer, 700_000);
  expect(performance.now() - began).toBeGreaterThan(350);
});

test.runIf(process.platform === 'linux')('a client address too many is refused', async () => {
  const node = await startNode();
  const key = await addKey(node, { addresses: 1 });
  const first = await (await holderOf(node, key)).echoing();
  const [target, second] = [await tcpEcho(), await tcpClient(node.address, { localAddress: '127.0.0.2' })];
  second.write(firstFlight(key, target));
  expect([(await second.rest()).length, target.connections.length]).toEqual([0, 0]);
  await expectEchoes(first);
});

test('usage is saved unasked, by day, and only for the keys that had any', async () => {
  const store = await tempStore();
  const batches = vi.spyOn(store, 'addUsage');
  const node = await startNode({ store });
  const [key] = [await addKey(node, {}), await addKey(node, {})];
  const peer = await (await holderOf(node, key)).echoing();
  await soon(async () => expect(await stored(store, key.id)).toBe(8));
  movableDate()(2 * DAY_MS);
  await expectEchoes(peer, 10);
  await node.settled();
  const days = await store.usageByDay(0, key.id);
  expect(days.filter(({ day }) => day < dayOf(Date.now()) - 1).reduce((sum, { up }) => sum + up, 0)).toBe(4);
  expect(await stored(store, key.id)).toBe(28);
  for (const [{ rows }] of batches.mock.calls) expect(rows).toMatchObject([{ keyId: key.id }]);
});

test.each([
  ['refuses a write', false],
  ['takes a write but reports a failure', true],
])('a store that %s stops no traffic, and loses and doubles no byte', async (_how, writes) => {
  const store = await tempStore();
  const node = await startNode({ store });
  const key = await addKey(node, {});
  const { addUsage } = store;
  store.addUsage = async (batch) => {
    if (writes) await addUsage(batch);
    throw new Error('the disk is full');
  };
  const peer = await (await holderOf(node, key)).echoing();
  for (let round = 0; round < 3; round++) {
    await node.settled();
    await expectEchoes(peer, 100);
  }
  await changeKey(node, key.id, { dataLimit: { bytes: 608, period: 'total' } });
  await peer.rest();

  store.addUsage = addUsage;
  await node.settled();
  expect(await stored(store, key.id)).toBe(608);
  expect(node.log.lines.filter(({ level }) => level === 'error')).toMatchObject([{ cause: 'the disk is full' }]);
});

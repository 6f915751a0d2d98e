// A node follows its store's keys, ports and blocks.
import { describe, expect, test, vi } from 'vitest';
import { unusedPort } from '../../src/cli/server-address.ts';
import { configSchema } from '../../src/config/schema.ts';
import { changeBlocks } from '../../src/operator/blocks.ts';
import { addKey, changeKey, removeKey, rotateKey } from '../../src/operator/keys.ts';
import { createMonitor } from '../../src/operator/monitor.ts';
import { offlineOperator } from '../../src/operator/offline.ts';
import { KeyRing } from '../../src/protocols/shadowsocks/key-ring.ts';
import { movableDate } from '../helpers/clock.ts';
import { start } from '../helpers/engine.ts';
import { expectEchoes } from '../helpers/limits.ts';
import { eventually, memoryLog, tcpClient, tcpEcho, tempFolder, udpEcho, udpPeer } from '../helpers/net.ts';
import { expectUnknown, holderOf, startNode } from '../helpers/node.ts';
import { datagramSealer, firstFlight } from '../helpers/shadowsocks.ts';
import { socks5Connect } from '../helpers/socks.ts';
import { newKey, tempStore } from '../helpers/store.ts';

const soon = (assertion) => eventually(assertion, 15_000);
const HOUR = 3_600_000;

describe.each(['chacha20-ietf-poly1305', '2022-blake3-aes-128-gcm'])('a key of %s', (method) => {
  test.each([
    ['disabled', (node, id) => changeKey(node, id, { disabled: true })],
    ['rotated', rotateKey],
    ['deleted', removeKey],
    ['expired', (node, id) => changeKey(node, id, { expiresAt: Date.now() - 1 })],
  ])('that is %s loses its TCP and UDP, and no other does', async (_how, revoke) => {
    const node = await startNode();
    const [key, other] = [await addKey(node, { method }), await addKey(node, { method })];
    const [peer, bystander] = [
      await (await holderOf(node, key)).echoing(),
      await (await holderOf(node, other)).echoing(),
    ];
    const [udp, target] = [await udpPeer(), await udpEcho()];
    const seal = datagramSealer(key);
    udp.send(seal(target, 'before'), node.address);
    await udp.next(15_000);
    const monitor = createMonitor(node.engine);
    expect((await monitor.live()).mappings).toBe(1);

    await revoke(node, key.id);
    expect((await monitor.live()).mappings).toBe(0);
    monitor.close();
    expect(await peer.rest()).toHaveLength(0);
    await expectUnknown(node, key);
    udp.send(seal(target, 'after'), node.address);
    udp.send(datagramSealer(other)(target, 'other'), node.address);
    await udp.next(15_000);
    expect(target.inbox.map(({ bytes }) => String(bytes))).toEqual(['before', 'other']);
    await expectEchoes(bystander);
  });
});

test('a key works again once enabled, and with its new password once rotated', async () => {
  const node = await startNode();
  const { id } = await addKey(node, {});
  await changeKey(node, id, { disabled: true });
  const peer = await (await holderOf(node, await changeKey(node, id, { disabled: false }))).echoing();
  await changeKey(node, id, { name: 'renamed', speed: '100mbit', dataLimit: { bytes: 1e9, period: 'total' } });
  await expectEchoes(peer);
  await (await holderOf(node, await rotateKey(node, id))).echoing();
});

test('a request begun with the old password is not finished after a rotation', async () => {
  const node = await startNode();
  const key = await addKey(node, {});
  const [target, peer] = [await tcpEcho(), await tcpClient(node.address)];
  const found = vi.spyOn(KeyRing.prototype, 'markUsed');
  const flight = firstFlight(key, target, 'x'.repeat(100));
  peer.write(flight.subarray(0, -1));
  await soon(() => expect(found).toHaveBeenCalled());
  found.mockRestore();
  await rotateKey(node, key.id);
  peer.write(flight.subarray(-1));
  expect([(await peer.rest()).length, target.connections.length]).toEqual([0, 0]);
});

test('a key expires by itself, even while the store hangs', async () => {
  const store = await tempStore();
  const node = await startNode({ store });
  const move = movableDate();
  const peer = await (await holderOf(node, await addKey(node, { expiresAt: Date.now() + HOUR }))).echoing();
  const { changesAfter } = store;
  const ended = peer.rest();
  store.changesAfter = (revision) => ended.then(() => changesAfter(revision));
  const settled = node.settled();
  move(HOUR);
  expect(await ended).toHaveLength(0);
  await settled;
});

test('one key among thousands is added without touching the others', async () => {
  const store = await tempStore();
  const keys = Array.from({ length: 3000 }, (_, n) => newKey({ id: `k${n}` }));
  await store.load({ ...(await store.dump()), keys });
  const node = await startNode({ store });
  const peer = await (await holderOf(node, keys[2999])).echoing();
  const added = vi.spyOn(KeyRing.prototype, 'add');
  const key = await addKey(node, {});
  expect(added.mock.calls.map(([id]) => id)).toEqual([key.id]);
  added.mockRestore();
  await (await holderOf(node, key)).echoing();
  await expectEchoes(peer);
});

test("another process's write is in effect when it has settled", async () => {
  const folder = tempFolder();
  const node = await startNode({ store: await tempStore(folder) });
  const command = offlineOperator(await tempStore(folder), memoryLog());
  await (await holderOf(node, await addKey(command, {}))).echoing();
  await node.stop();
  expect(await command.node()).toMatchObject({ ...node.address, stopped: true });
});

test('a stored key that is not valid stops no other', async () => {
  const store = await tempStore();
  await store.addKey(newKey({ method: 'rot13' }));
  await store.addKey(newKey({ speed: 'fast' }));
  const key = await store.addKey(newKey());
  const node = await startNode({ store });
  await (await holderOf(node, key)).echoing();
  const refused = node.log.lines.filter(({ message }) => message === 'cannot serve a key');
  expect([...new Set(refused.map((line) => line.key))]).toEqual(['0', '1']);
});

test('a port of its own serves only its keys, outlasts a reload, and closes with the last of them', async () => {
  const node = await startNode();
  const own = { host: '127.0.0.1', port: await unusedPort('127.0.0.1') };
  const [first, second] = [await addKey(node, { port: own.port }), await addKey(node, { port: own.port })];
  await expectUnknown(node, first);
  const peer = await (await holderOf(node, second)).echoing();
  await changeBlocks(node, { add: { ports: ['1'] } });
  await removeKey(node, first.id);
  await expectEchoes(peer);
  await (await holderOf(node, await changeKey(node, second.id, { port: node.address.port }))).echoing();
  await peer.rest();
  await expect(tcpClient(own)).rejects.toThrow('ECONNREFUSED');
});

test('keys that are added at once may all have the same new port', async () => {
  const [node, port] = [await startNode(), await unusedPort('127.0.0.1')];
  expect(await Promise.all([node.canServe(port), node.canServe(port)])).toEqual([true, true]);
  const keys = await Promise.all(Array.from({ length: 8 }, () => addKey(node, { port })));
  await (await holderOf(node, keys[7])).echoing();
});

test('a port that is taken is reported once, stops nothing, and is served when it comes free', async () => {
  const [store, port] = [await tempStore(), await unusedPort('127.0.0.1')];
  const squatter = await start({ inbounds: { a: { type: 'proxy', listen: `127.0.0.1:${port}` } } });
  const key = await store.addKey(newKey({ port }));
  const node = await startNode({ store });
  await (await holderOf(node, await addKey(node, {}))).echoing();
  await squatter.stop();
  await soon(() => expect(node.log.lines.at(-1)).toMatchObject({ message: "a key's port is served now", port }));
  await (await holderOf(node, key)).echoing();
  expect(node.log.lines.filter(({ level }) => level === 'error')).toMatchObject([{ port }]);
});

test.each([
  ['port', (target) => ({ ports: [String(target.port)] }), '127.0.0.1'],
  ['domain', () => ({ domains: ['test'] }), 'target.test'],
  ['network', () => ({ networks: ['127.0.0.1/32'] }), '127.0.0.1'],
  ['network, by a name that leads there,', () => ({ networks: ['127.0.0.1/32'] }), 'target.test'],
])("a blocked %s comes before the config's rules, for TCP and UDP", async (_what, blocksOf, host) => {
  const node = await startNode({ addition: { rules: [{ port: ['1-65535'], use: 'direct' }] } });
  const key = await addKey(node, {});
  const [holder, tcp, udp, sender] = [await holderOf(node, key), await tcpEcho(), await udpEcho(), await udpPeer()];
  await changeBlocks(node, { add: blocksOf(tcp) });
  await changeBlocks(node, { add: blocksOf(udp) });
  const peer = await holder.connect({ host, port: tcp.port });
  peer.write('hello');
  expect([(await peer.rest()).length, tcp.connections.length]).toEqual([0, 0]);
  const seal = datagramSealer(key);
  sender.send(seal({ host, port: udp.port }, 'blocked'), node.address);
  await soon(() => expect(node.engine.counters.get('udp.dropped')).toBe(1));

  await changeBlocks(node, { remove: blocksOf(udp) });
  sender.send(seal({ host, port: udp.port }, 'allowed'), node.address);
  expect(String((await udp.next(15_000)).bytes)).toBe('allowed');
});

test('an addition brings inbounds and rules, and one that is refused changes nothing', async () => {
  const inbounds = { local: { type: 'proxy', listen: '127.0.0.1:0' } };
  const node = await startNode({ addition: configSchema.parse({ inbounds }) });
  const key = await addKey(node, {});
  const holder = await holderOf(node, key);
  const peer = await holder.echoing();
  for (const [addition, path] of [
    [{ rules: [{ port: [1], use: 'nowhere' }] }, ['rules', 0, 'use']],
    [{ rules: [{ inbound: ['server:443'], use: 'block' }] }, ['rules', 0, 'inbound']],
    [{ inbounds: { server: inbounds.local } }, ['inbounds', 'server']],
    [{ user: 'nobody' }, ['user']],
  ]) {
    await expect(node.reload(addition)).rejects.toMatchObject({ path });
  }
  await expectEchoes(await socks5Connect(node.engine.address('local'), await tcpEcho()));
  await expectEchoes(peer);

  await node.reload({ rules: [{ key: [key.id], use: 'block' }] });
  await expect(peer.read(1)).rejects.toThrow('after 0 of 1 bytes');
  await expect(holder.echoing()).rejects.toThrow('after 0 of 4 bytes');
  expect(node.log.lines.filter(({ level }) => level === 'warn')).toEqual([]);
});

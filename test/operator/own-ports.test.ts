// A port of its own is no way around a rule, or around the revocation of a password.
import { expect, test } from 'vitest';
import { unusedPort } from '../../src/cli/server-address.ts';
import { addKey, changeKey } from '../../src/operator/keys.ts';
import { eventually, tcpEcho, udpEcho, udpPeer } from '../helpers/net.ts';
import { holderOf, startNode } from '../helpers/node.ts';
import { datagramSealer } from '../helpers/shadowsocks.ts';
import { newKey, tempStore } from '../helpers/store.ts';

const password = 'the same for both of these keys';

test("a rule for the main inbound holds on a key's own port, and on no added inbound", async () => {
  const [tcp, udp, sender] = [await tcpEcho(), await udpEcho(), await udpPeer()];
  const added = { method: 'aes-256-gcm', password };
  const inbounds = {
    servers: { type: 'shadowsocks', listen: '127.0.0.1:0', allowPrivate: true, keys: [{ id: 'added', ...added }] },
  };
  const block = { inbound: ['server'], use: 'block' };
  const node = await startNode({ addition: { inbounds, rules: [{ ...block, port: [tcp.port] }] } });
  const key = await addKey(node, { port: await unusedPort('127.0.0.1') });
  const holder = await holderOf(node, key);
  const blocked = await holder.connect(tcp);
  blocked.write('ping');
  await expect(blocked.read(4)).rejects.toThrow('after 0 of 4 bytes');
  expect(tcp.connections).toHaveLength(0);

  const open = await holder.echoing();
  await node.reload({ inbounds, rules: [block] });
  expect(await open.rest()).toHaveLength(0);
  sender.send(datagramSealer(key)(udp, 'blocked'), { host: '127.0.0.1', port: key.port });
  await eventually(() => expect(node.engine.counters.get('udp.dropped')).toBe(1), 15_000);
  await (await holderOf({ address: node.engine.address('servers') }, added)).echoing();
});

test('a key that follows the main port and one that names it cannot share a password', async () => {
  const node = await startNode();
  const { port } = node.address;
  const conflict = { field: 'password' };
  const follower = await addKey(node, { password });
  await expect(addKey(node, { password, port })).rejects.toMatchObject(conflict);
  const apart = await addKey(node, { password, port: await unusedPort('127.0.0.1') });
  await expect(changeKey(node, apart.id, { port })).rejects.toMatchObject(conflict);
  await changeKey(node, follower.id, { port });
  await expect(addKey(node, { password })).rejects.toMatchObject(conflict);
  await expect(changeKey(node, apart.id, { port: null })).rejects.toMatchObject(conflict);
});

test('such a pair that is stored already is named at the start, and can still be disabled', async () => {
  const [store, port] = [await tempStore(), await unusedPort('127.0.0.1')];
  const pair = [await store.addKey(newKey({ password })), await store.addKey(newKey({ password, port }))];
  await store.addKey(newKey({ port }));
  const node = await startNode({ store, listen: { host: '127.0.0.1', port } });
  expect(node.log.lines.filter(({ message }) => message.includes('share a password'))).toMatchObject([
    { level: 'warn', key: '1', other: '0' },
  ]);
  for (const { id } of pair) expect(await changeKey(node, id, { disabled: true })).toMatchObject({ disabled: true });
});

// A fleet as its operator and the holders of dynamic keys meet it.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { unusedPort } from '../../src/cli/server-address.ts';
import { mirrorsIn } from '../../src/engine/key-mirrors.ts';
import { formatAddress } from '../../src/net/address.ts';
import { placementOf } from '../../src/operator/fleet.ts';
import { watchLoad } from '../../src/operator/load.ts';
import { listNodes } from '../../src/operator/nodes.ts';
import { parseLink } from '../../src/protocols/shadowsocks/link.ts';
import { startAdmin } from '../api/admin.ts';
import { winnow } from '../helpers/cli.ts';
import { eventually, tempFolder } from '../helpers/net.ts';
import { startFleet } from '../helpers/nodes.ts';
import { clientWith, serversUsed, witness } from '../helpers/outbounds.ts';
import { newKey, tempStore } from '../helpers/store.ts';

const SLOW = { timeout: 90_000 };
const soon = (check) => eventually(check, 20_000);
const hostsIn = ({ text }) => text.split(/\s+/).map((link) => parseLink(link).host);
const report = (id, more = {}) => ({ id, seenAt: 0, revision: 1e6, host: id, port: 1, isInFleet: true, ...more });

/** Stops the store's clock, so that no node falls silent on a slow machine. Returns how to move it. */
function holdClock(store) {
  let time = Date.now();
  store.now = async () => time;
  return (ms) => {
    time = Date.now() + ms;
  };
}

async function fleetWithKey() {
  const fleet = await startFleet();
  // This id has node 2 before node 3.
  await fleet.store.addKey(newKey({ id: '4', token: 'token' }));
  const follow = (url, refresh, options?) =>
    clientWith({ out: { type: 'dynamic', url, ca: fleet.ca, refresh } }, options);
  return { ...fleet, follow };
}

test('a blocked node is drained and replaced, and one unchanged dynamic key follows', SLOW, async () => {
  const [fleet, target, stateFolder] = [await fleetWithKey(), await witness(), tempFolder()];
  const [first, second] = [await fleet.join(2), await fleet.join(3)];
  const { dynamicUrl } = (await first.api.get('/api/keys/4')).body;
  expect(dynamicUrl).toMatch(/^ssconf:\/\/127\.0\.0\.2:\d+\/key\/token$/);
  const kept = (ending) => {
    const name = readdirSync(join(stateFolder, 'keys')).find((each) => each.endsWith(ending));
    return readFileSync(join(stateFolder, 'keys', name), 'utf8').split(/\s+/);
  };
  const keptLinks = () => kept('.txt').map(parseLink);
  await soon(async () => expect(hostsIn(await first.get('/key/token/all'))).toHaveLength(2));

  const before = await fleet.follow(dynamicUrl, '1h', { stateFolder });
  await soon(() => expect([keptLinks().length, kept('.mirrors').length]).toEqual([2, 2]));
  expect(await serversUsed(before, target)).toEqual([2]);
  await first.block();
  expect(await serversUsed(before, target)).toEqual([3]);
  await before.stop();

  // The key's own host is gone for good, and the client starts anew with what it kept.
  expect((await second.api.patch('/api/nodes/127.0.0.2', { isDrained: true, force: true })).status).toBe(200);
  const client = await fleet.follow(dynamicUrl, '100ms', { stateFolder });
  expect(await serversUsed(client, target)).toEqual([3]);
  await first.stop();
  expect((await second.api.delete('/api/nodes/node-2')).status).toBe(204);

  const third = await fleet.join(4);
  await third.api.patch('/api/nodes/node-3', { isDrained: true, force: true });
  await soon(() => expect(keptLinks()).toMatchObject([third.address]));
  expect(await serversUsed(client, target)).toEqual([4]);
  expect((await second.api.get('/api/keys/4')).body.dynamicUrl).toContain('//127.0.0.4:');

  // Neither node that it began with is left, and it still hears of changes.
  await second.block();
  await fleet.store.updateKey('4', () => ({ password: 'another password altogether' }));
  await third.settled();
  await soon(() => expect(keptLinks()).toMatchObject([{ password: 'another password altogether' }]));
  expect(await serversUsed(client, target)).toEqual([4]);
  expect(JSON.stringify(client.log.lines)).not.toContain('/key/token');
});

test('each form names the healthy nodes under their own hosts, and the same ones on every node', SLOW, async () => {
  const fleet = await fleetWithKey();
  await fleet.store.updateSettings(() => ({ host: 'shared.test' }));
  const nodes = [await fleet.join(2), await fleet.join(3)];
  const [{ api, get }, other] = nodes;
  await soon(async () => {
    const { servers } = (await get('/key/token/sip008')).body;
    const addresses = servers.map(({ server, server_port }) => `${server}:${server_port}`);
    expect(addresses.toSorted()).toEqual(nodes.map(({ address }) => formatAddress(address)));
    expect(new Set(servers.map(({ id }) => id)).size).toBe(2);
    const hosts = servers.map(({ server }) => server);
    for (const node of nodes) {
      expect(hostsIn(await node.get('/key/token/all'))).toEqual(hosts);
      expect(hostsIn(await node.get('/key/token', { accept: 'text/uri-list' }))).toEqual(hosts);
      expect((await node.get('/key/token')).body.server).toBe(hosts[0]);
    }
    const idle = { health: 'healthy', load: { connections: 0, bytesPerSecond: 0 } };
    expect((await api.get('/api/nodes')).body.nodes).toMatchObject([idle, idle]);
  });
  expect((await api.get('/api/overview')).body.isFleet).toBe(true);

  await api.patch('/api/nodes/node-2', { isDrained: true, force: true });
  await soon(async () => expect(hostsIn(await get('/key/token/all'))).toEqual(['127.0.0.3']));
  await other.stop();
  expect(hostsIn(await get('/key/token/all'))).toEqual(['127.0.0.2']);
  expect((await api.get('/api/nodes')).body.warning).toContain('Every healthy node is drained');
});

test('with WebSockets, the list for our client holds no plain way to fall back to', SLOW, async () => {
  const fleet = await fleetWithKey();
  const https = { host: '127.0.0.2', port: await unusedPort('127.0.0.2') };
  const { get } = await fleet.join(2, { ways: { shared: ['websocket'], https, obfsMode: 'http' } });
  const { text } = await get('/key/token', { accept: 'text/uri-list, */*' });
  expect(text.split(/\s+/).map(parseLink)).toMatchObject([{ ...https, plugin: 'v2ray-plugin' }]);
});

test('keys are spread evenly, and only those of a node that leaves move', async () => {
  const store = await tempStore();
  holdClock(store);
  for (const id of 'bc') await store.reportNode(report(id));
  const settings = await store.settings();
  async function homes(drainedNodes) {
    const found = [];
    for (let key = 0; key < 300; key++) {
      found.push((await placementOf(store, report('a'), String(key), { ...settings, drainedNodes })).nodes[0].id);
    }
    return found;
  }
  const [before, after] = [await homes([]), await homes(['b'])];
  for (const id of 'abc') expect(before.filter((home) => home === id).length).toBeGreaterThan(75);
  expect(after.filter((_, key) => before[key] !== 'b')).toEqual(before.filter((home) => home !== 'b'));
  expect(new Set(after.filter((_, key) => before[key] === 'b'))).toEqual(new Set('ac'));
});

test("health goes by the store's clock, and a silent node is a mirror but no server", async () => {
  const store = await tempStore();
  const advance = holdClock(store);
  const endpoint = { inviteUrl: 'https://ahead', isTrusted: true };
  await store.reportNode(report('ahead', { seenAt: Date.now() + 1e9, ...endpoint }));
  await store.reportNode(report('behind'));
  const healths = async () => (await listNodes({ store })).nodes.map(({ health }) => health);
  expect(await healths()).toEqual(['healthy', 'healthy']);
  advance(6001);
  expect(await healths()).toEqual(['silent', 'silent']);
  const own = report('behind');
  expect(await placementOf(store, own, '0', await store.settings())).toEqual({
    nodes: [own],
    endpoints: ['https://ahead'],
  });
});

test('the API keeps the last healthy node unless forced, and forgets no running one', async () => {
  const { api, store } = await startAdmin();
  holdClock(store);
  expect((await api.get('/api/overview')).body.isFleet).toBe(false);
  for (const id of ['east-1', 'east-2']) await store.reportNode(report(id));
  const drain = (id, more = {}) => api.patch(`/api/nodes/${id}`, { isDrained: true, ...more });
  const refused = [await drain('west'), await drain('east'), await api.delete('/api/nodes/east-1')];
  expect(refused.map(({ status }) => status)).toEqual([404, 400, 409]);

  const both = await Promise.all([drain('east-1'), drain('east-2')]);
  expect(both.map(({ status }) => status).sort()).toEqual([200, 409]);
  expect(both.find(({ status }) => status === 409).body.message).toContain('last healthy node');
  await drain('east-1', { force: true });
  expect((await drain('east-2', { force: true })).body.warning).toContain('Every healthy node is drained');
  expect((await drain('east-1', { isDrained: false })).body.warning).toBeUndefined();

  await store.addUsage({ node: 'east-2', sequence: 7, rows: [] });
  await store.reportNode(report('east-2', { stopped: true }));
  expect((await api.delete('/api/nodes/east-2')).status).toBe(204);
  expect((await api.get('/api/nodes')).body.nodes.map(({ id }) => id)).toEqual(['east-1', 'node']);
  expect([(await store.settings()).drainedNodes, await store.usageSequence('east-2')]).toEqual([[], 7]);
  await store.reportNode(report('twin', { host: 'east-1' }));
  expect((await api.get('/api/nodes')).body.warning).toContain('a --host of its own');
});

test('winnow node drains, undrains and forgets', SLOW, async () => {
  const data = tempFolder();
  const store = await tempStore(data);
  for (const id of ['a.test', 'b.test']) await store.reportNode(report(id, { stopped: true }));
  const node = (...words) => winnow(['node', ...words, '--data', data]);
  const drained = await node('drain', 'a.test');
  expect(drained.stdout).toMatch(/^ID +ADDRESS +HEALTH.*\na\.test +a\.test:1 +stopped, drained +\d+[sm] ago/);
  expect(drained.stderr).toContain('No node is running');
  const [, , unknown] = await Promise.all([node('undrain', 'a.test:1'), node('rm', 'b.test'), node('rm', 'c.test')]);
  expect([unknown.status, unknown.stderr]).toEqual([2, 'winnow: there is no node "c.test"\n']);
  expect(JSON.parse((await node('list', '--json')).stdout).nodes).toMatchObject([{ id: 'a.test', isDrained: false }]);
});

test('load is the traffic between two samples', async ({ onTestFinished }) => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const [loads, live] = [[], { up: 7, down: 9, connections: 2 }];
  const watch = watchLoad({ live: async () => ({ ...live }) }, (load) => loads.push(load));
  await vi.advanceTimersByTimeAsync(0);
  Object.assign(live, { up: 1007, down: 4009 });
  await vi.advanceTimersByTimeAsync(5000);
  watch.close();
  expect(loads).toEqual([0, 1000].map((bytesPerSecond) => ({ connections: 2, bytesPerSecond })));
});

test('only a few duplicates over HTTPS count as mirrors', () => {
  const header = '<https://a/k>; rel=next, <http://b/k>; rel=duplicate, <https://c/k>; pri=1; rel="duplicate"';
  expect(mirrorsIn(header)).toEqual(['https://c/k']);
  expect(mirrorsIn(Array.from({ length: 50 }, (_, at) => `<https://h${at}/>; rel=duplicate`))).toHaveLength(8);
});

// Three real nodes on a real PostgreSQL.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseLink } from '../../../src/protocols/shadowsocks/link.ts';
import { adminClient } from '../../helpers/admin.ts';
import { serve, stop } from '../../helpers/cli.ts';
import { expectEchoes } from '../../helpers/limits.ts';
import { eventually, sleep, tcpClient, tcpEcho, tempFolder } from '../../helpers/net.ts';
import { holderOf } from '../../helpers/node.ts';
import { postgresStore, startPostgres } from '../../helpers/postgres.ts';
import { EACH_EDITION, firstFlight } from '../../helpers/shadowsocks.ts';
import { newKey } from '../../helpers/store.ts';

const ANY_PORTS = ['--listen', '127.0.0.1:0', '--admin', '127.0.0.1:0'];
const BLOCK = 16_384;
const soon = (assertion) => eventually(assertion, 20_000);

/** Echoes blocks through a node until `end()`. `bytes` have gone each way. */
async function load(node, key) {
  const peer = await (await holderOf(node, key)).echoing();
  let isOn = true;
  const flow = {
    bytes: 4,
    end() {
      isOn = false;
      return done;
    },
  };
  const done = (async () => {
    for (; isOn; flow.bytes += BLOCK) await Promise.all([expectEchoes(peer, BLOCK), sleep(10)]);
    peer.socket.destroy();
    return flow.bytes;
  })();
  return flow;
}

const keptBy = ({ data }, name) => JSON.parse(readFileSync(join(data, name), 'utf8').split('\n')[1]);
const saltsKnownTo = ({ data }) => readFileSync(join(data, 'fleet-replay-history')).readUInt32LE(24);

/** The rows in the node's journal, whether or not they have a number yet. */
function journalOf({ data }) {
  const name = readdirSync(data).find((each) => /^usage-journal-\w+$/.test(each));
  const { batches, waiting } = keptBy({ data }, name);
  return [...batches.flatMap(({ rows }) => rows), ...waiting];
}

test('three nodes under load, with one and then PostgreSQL killed, end with the right totals', async () => {
  const postgres = await startPostgres();
  const start = (data, ...flags) =>
    serve(['--allow-private', '--database', postgres.url, ...flags], { data, listen: '127.0.0.1' });
  const hosts = ['a.test', 'b.test', 'c.test'];
  const nodes = await Promise.all(
    hosts.map((host) => start(tempFolder(), '--host', host, ...(host === 'c.test' ? [] : ANY_PORTS))),
  );
  const [a, b, c] = nodes;
  const store = await postgresStore(postgres.url);
  const usage = async ({ id }) => (await store.usageByKey(0)).get(id) ?? { up: 0, down: 0 };
  const inEffect = async () => {
    const revision = await store.revision();
    await soon(async () => expect((await store.nodes()).filter((node) => node.revision >= revision)).toHaveLength(3));
  };
  const links = nodes.map(({ link }) => parseLink(link));
  expect(links.map(({ host }) => host)).toEqual(hosts);
  expect((await store.keys()).total).toBe(1);
  expect(Object.keys(await store.settings()).filter((field) => /^(host|port|adminPort)$/.test(field))).toEqual([]);

  const [shared, lone, revoked] = [
    await store.addKey(newKey()),
    await store.addKey(newKey()),
    await store.addKey(newKey()),
  ];
  const limited = await store.addKey(newKey({ dataLimit: { bytes: 10_000, period: 'total' } }));
  for (const key of EACH_EDITION) await store.addKey(newKey(key));
  await inEffect();
  const flows = await Promise.all([load(a, shared), load(b, shared), load(c, shared)]);

  // A first flight that one node has taken is a replay at another.
  const [target, replayTarget] = [await tcpEcho(), await tcpEcho()];
  const flights = EACH_EDITION.map((key) => firstFlight(key, replayTarget));
  for (const flight of flights) {
    const peer = await tcpClient(a.address);
    peer.write(flight);
    await peer.read(1);
  }
  await soon(() => expect(saltsKnownTo(b)).toBeGreaterThanOrEqual(flows.length + flights.length));
  const replays = await Promise.all(flights.map(() => tcpClient(b.address)));
  for (const [index, peer] of replays.entries()) peer.write(flights[index]);

  // No node's own share reaches the limit, and one that only waits is cut off too.
  const holders = await Promise.all(nodes.map(async (node) => (await holderOf(node, limited)).echoing()));
  await Promise.all(holders.slice(0, 2).map((peer) => expectEchoes(peer, 3000).catch(() => {})));
  await Promise.all(holders.map((peer) => peer.rest()));

  const doomed = await Promise.all(nodes.map(async (node) => (await holderOf(node, revoked)).echoing()));
  expect((await adminClient(b).delete(`/api/keys/${revoked.id}`)).status).toBe(204);
  await Promise.all(doomed.map((peer) => peer.rest()));

  // A kill loses what was relayed since the last save, so c rests for that moment, and the others go on.
  const loneFlow = await load(c, lone);
  let [sharedBytes, loneBytes] = [await flows.pop().end(), await loneFlow.end()];
  await soon(async () => expect((await usage(lone)).up).toBe(loneBytes));
  await soon(() => expect(new Map(keptBy(c, 'fleet-copy').used).get(limited.id)).toBeGreaterThanOrEqual(10_000));
  await stop(c, 'SIGKILL');
  await postgres.kill();

  const refusal = await adminClient(a).get('/api/keys');
  expect([refusal.status, refusal.body.message]).toEqual([503, expect.stringMatching(/^the database is down/)]);

  // With the database down, c comes back as it was, serves, and is killed again with usage that only its journal has.
  const again = await start(c.data);
  expect(again.stdout).toBe(c.stdout);
  const offline = await (await holderOf(again, lone)).echoing();
  await expectEchoes(offline, 99_996);
  loneBytes += 100_000;
  const silenced = await tcpClient(again.address);
  silenced.write(firstFlight(limited, target));
  await soon(() => expect(journalOf(again)).toContainEqual(expect.objectContaining({ down: 100_000 })));
  await stop(again, 'SIGKILL');

  const before = flows.map(({ bytes }) => bytes);
  await Promise.all([postgres.restart(), start(c.data)]);
  for (const [index, flow] of flows.entries()) {
    await soon(() => expect(flow.bytes).toBeGreaterThan(before[index]));
    sharedBytes += await flow.end();
  }
  await soon(async () => {
    expect(await usage(shared)).toEqual({ up: sharedBytes, down: sharedBytes });
    expect(await usage(lone)).toEqual({ up: loneBytes, down: loneBytes });
  });

  const added = await store.addKey(newKey());
  await inEffect();
  await (await holderOf(a, added)).echoing();
  expect((await usage(shared)).up).toBe(sharedBytes);
  expect([...replays, silenced].map(({ unread }) => unread)).toEqual([0, 0, 0]);
  expect([replayTarget.connections.length, target.connections.length]).toEqual([flights.length, 0]);
  for (const { stderr } of [a, again]) expect(stderr).not.toContain(new URL(postgres.url).password);
}, 240_000);

// A node of a fleet whose database fails at chosen moments. The real one is in test/interop/fleet/.
import * as fs from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Fleet } from '../../src/operator/node/fleet/fleet.ts';
import { answerDynamicKey } from '../../src/operator/public/dynamic-keys.ts';
import { Unreachable } from '../../src/operator/store/store.ts';
import { expectEchoes } from '../helpers/limits.ts';
import { eventually, listening, memoryLog, tempFolder } from '../helpers/net.ts';
import { expectUnknown, holderOf, startNode } from '../helpers/node.ts';
import { newKey, tempStore } from '../helpers/store.ts';

const ADDRESS = 'postgres://winnow:secret@127.0.0.1/fleet';
const soon = (assertion) => eventually(assertion, 15_000);

/** A store with one key, and a `face` of it that fails while `isDown`. */
async function database(fields = {}) {
  const store = await tempStore();
  const key = await store.addKey(newKey(fields));
  const db = { store, key, isDown: false, losesAnswer: false, face: { ...store, close: async () => {} } };
  for (const [name, call] of Object.entries(store)) {
    if (['watch', 'listen', 'close'].includes(name)) continue;
    db.face[name] = async (...args) => {
      const isAsked = !db.isDown;
      const answer = isAsked ? await call(...args) : undefined;
      if (name === 'addUsage' && db.losesAnswer) [db.isDown, db.losesAnswer] = [true, false];
      if (db.isDown || !isAsked) throw new Unreachable('the database cannot be reached');
      return answer;
    };
  }
  return Object.assign(db, { usage: async () => (await store.usageByKey(0)).get(key.id)?.up ?? 0 });
}

async function member(db, folder, address = ADDRESS) {
  const openStore = () => db.face.revision().then(() => db.face);
  const fleet = await Fleet.open({ folder, database: address, log: memoryLog(), openStore });
  onTestFinished(() => fleet.store.close());
  const node = await startNode({ store: fleet.store, fleet });
  fleet.started();
  return node;
}

async function use(node, key, bytes) {
  const peer = await (await holderOf(node, key)).echoing();
  await expectEchoes(peer, bytes - 4);
  await node.settled().catch(() => {});
  return peer;
}

/** Stops the node, and returns its folder as a kill would have left it. */
async function killed(node, folder) {
  const left = tempFolder();
  for (const name of fs.readdirSync(folder).filter((each) => !each.endsWith('.tmp'))) {
    fs.copyFileSync(join(folder, name), join(left, name));
  }
  await node.stop();
  return left;
}

test("usage counts once through a commit's lost answer and two kills", async () => {
  const db = await database();
  let folder = tempFolder();
  let node = await member(db, folder);
  db.losesAnswer = true;
  await use(node, db.key, 1000);
  expect([db.isDown, (await db.usage()) > 0]).toEqual([true, true]);
  for (const bytes of [200, 30]) {
    await use(node, db.key, bytes);
    folder = await killed(node, folder);
    node = await member(db, folder);
  }
  await expect(node.store.keys()).rejects.toThrow(Unreachable);
  await use(node, db.key, 5);
  const outOfDate = tempFolder();
  fs.cpSync(folder, outOfDate, { recursive: true, filter: (path) => !path.endsWith('.tmp') });

  db.isDown = false;
  await soon(() => node.settled());
  expect(await db.usage()).toBe(1235);
  await node.stop();
  await (await member(db, outOfDate)).settled();
  expect(await db.usage()).toBe(1235);
  for (const name of fs.readdirSync(folder)) expect(fs.statSync(join(folder, name)).mode & 0o777).toBe(0o600);
});

test('a quota and a revocation hold through a restart with the database down', async () => {
  const [db, folder] = [await database({ dataLimit: { bytes: 3000, period: 'total' } }), tempFolder()];
  const revoked = await db.store.addKey(newKey());
  const first = await member(db, folder);
  await db.store.removeKey(revoked.id);
  await use(first, db.key, 1000);
  db.isDown = true;
  await use(first, db.key, 400);
  await first.stop();

  const second = await member(db, folder);
  await expectUnknown(second, revoked);
  const peer = await use(second, db.key, 90);
  peer.write(Buffer.alloc(100));
  await peer.rest();
  await second.stop();
  await expectUnknown(await member(db, folder), db.key);
});

test("another fleet's copy and journal are not mixed in", async () => {
  const [ours, theirs, folder] = [await database(), await database(), tempFolder()];
  expect(theirs.key.id).toBe(ours.key.id);
  const first = await member(ours, folder);
  ours.isDown = theirs.isDown = true;
  await use(first, ours.key, 700);
  await first.stop();
  await expect(member(theirs, folder, `${ADDRESS}2`)).rejects.toThrow(/cannot be reached.*holds no copy/);

  // At the same address, it can be told only once it answers.
  const second = await member(theirs, folder);
  await use(second, ours.key, 70);
  theirs.isDown = false;
  await soon(() => second.settled());
  await expectUnknown(second, ours.key);
  await use(second, theirs.key, 50);
  await second.stop();

  ours.isDown = false;
  await member(ours, folder);
  expect([await ours.usage(), await theirs.usage()]).toEqual([770, 50]);
});

test('a dynamic key is answered with the database down', async () => {
  const db = await database({ dataLimit: { bytes: 3000, period: 'total' } });
  const node = await member(db, tempFolder());
  const { port } = await listening(
    createServer(async (request, response) => {
      if (!(await answerDynamicKey(node, request, response))) response.writeHead(404).end();
    }),
  );
  const get = (token) => fetch(`http://127.0.0.1:${port}/key/${token}/sip008`);
  await use(node, db.key, 100);
  db.isDown = true;
  await use(node, db.key, 50);
  expect(await (await get(db.key.token)).json()).toMatchObject({
    servers: [{ server_port: node.address.port, password: db.key.password }],
    bytes_remaining: 2700,
  });
  expect((await get('unknown')).status).toBe(404);
});

test('a damaged copy serves no key', async () => {
  const [db, folder] = [await database(), tempFolder()];
  await (await member(db, folder)).stop();
  const path = join(folder, 'fleet-copy');
  fs.writeFileSync(path, fs.readFileSync(path, 'utf8').replace('"disabled":false', '"disabled":true'));
  db.isDown = true;
  await expect(member(db, folder)).rejects.toThrow('holds no copy');
});

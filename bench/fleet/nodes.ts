// Nodes that relay nothing, and ask of the store what real ones do: see src/operator/node/node.ts.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { dayOf } from '../../src/operator/model.ts';
import { usedBytes } from '../../src/operator/quota.ts';
import { openPostgres } from '../../src/operator/store/postgres.ts';
import { parsePostgresUrl } from '../../src/operator/store/postgres-url.ts';
import { openSqlStore } from '../../src/operator/store/sql-store.ts';

const TICK_MS = 1000;
const TICKS_PER_REPORT = 2;
/** As src/crypto/salt-journal.ts collects them. */
const SALTS_MS = 200;
const SALT_BYTES = 8;
const MOST_SALTS = 740;
const ROW = { up: 1000, down: 100_000 };

/** Calls `work` at each turn that finds it free, from a place in the period that `phase` gives. */
async function every(ms, phase, until, work) {
  for (let at = performance.now() + phase * ms; at < until; at += ms * Math.ceil((performance.now() - at) / ms || 1)) {
    await sleep(Math.max(at - performance.now(), 0) + 1);
    await work();
  }
}

/** `keys` are those that use this node. */
export async function simulateNode(url, id, keys) {
  // It has the keys already: a full read is timed apart, and a hundred would not fit in one process.
  const store = await openSqlStore({ ...openPostgres(parsePostgresUrl(url)), era: undefined });
  let [revision, settings, sequence] = [await store.revision(), await store.settings(), 0];
  let turn = Promise.resolve();
  const inTurn = (step) => (turn = turn.then(step));
  const report = () =>
    store.reportNode({ id, seenAt: Date.now(), revision, host: `${id}.example.com`, port: 8388, isInFleet: true });
  const node = { bytes: 0, onKey: (_key) => {}, run, close: () => turn.then(store.close) };

  async function follow() {
    const changes = await store.changesAfter(revision);
    if (changes.revision === revision) return;
    ({ revision, settings } = changes);
    for (const key of changes.keys) node.onKey(key);
    await report();
  }

  async function flush(busy) {
    const rows = busy.map((key) => ({ keyId: key.id, day: dayOf(Date.now()), ...ROW }));
    await store.addUsage({ node: id, sequence: ++sequence, rows });
    node.bytes += rows.length * (ROW.up + ROW.down);
    await follow();
    const limited = busy.filter((key) => key.dataLimit);
    await usedBytes(store, limited, settings, Date.now());
    if (sequence % TICKS_PER_REPORT === 0) await report();
  }

  /** Returns how long each flush took. A tenth of the busy keys change every second. */
  async function run({ busyKeys, connectionsPerKey, seconds }, phase) {
    const [until, times] = [performance.now() + 1000 * seconds, []];
    let toldAt = performance.now();
    function tell() {
      const salts = Math.ceil((busyKeys * connectionsPerKey * (performance.now() - toldAt)) / 1000);
      toldAt = performance.now();
      return store.broadcast(`salts ${randomBytes(SALT_BYTES * Math.min(salts, MOST_SALTS)).toString('base64')}`);
    }
    async function tick() {
      const [start, first] = [performance.now(), Math.floor((sequence * busyKeys) / 10)];
      await inTurn(() => flush(Array.from({ length: busyKeys }, (_, at) => keys[(first + at) % keys.length])));
      times.push(performance.now() - start);
    }
    await Promise.all([
      every(TICK_MS, phase, until, tick),
      connectionsPerKey > 0 && every(SALTS_MS, phase, until, tell),
    ]);
    return times;
  }

  store.watch(() => void inTurn(follow));
  store.listen(() => {});
  await report();
  await store.broadcast('hello');
  return node;
}

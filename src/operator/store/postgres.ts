// A node holds three connections: one writes, one reads and one listens. A dump or a load has one more while it lasts.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Database } from './database.ts';
import { asText, Lane } from './postgres-lane.ts';
import { REVISIONS, ROUTINES, WRITE_LOCK } from './postgres-routines.ts';
import type { PostgresTarget } from './postgres-url.ts';
import { MAX_BROADCAST_BYTES } from './store.ts';

const PATIENCE_MS = 10_000;
/** One statement of a load may empty a table of millions of rows. */
const LONG_PATIENCE_FACTOR = 30;
const RETRY_MS = 250;
/** A connection that only listens would never learn that its other end is gone. */
const HEARTBEAT_MS = 5000;
const QUIET_BROADCASTS_PER_SECOND = 40;
const REST_MS_PER_BROADCAST = 10;
const LONGEST_REST_MS = 800;
const BROADCASTS = 'winnow_broadcasts';
/** The lock is held until the commit is visible, so revisions appear in the order of their numbers. */
const BEGIN_WRITING = `BEGIN; SELECT pg_advisory_xact_lock(${WRITE_LOCK})`;
const BEGIN_READING = 'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY';

/**
 * Each broadcast wakes a process of the database for every node, so the cost grows with the square of the nodes. A
 * sender that hears many therefore rests, and says more at a time.
 */
class Crowd {
  #heard = 0;

  hear(): void {
    this.#heard++;
    setTimeout(() => this.#heard--, 1000).unref();
  }

  get restMs(): number {
    return Math.min(REST_MS_PER_BROADCAST * (this.#heard - QUIET_BROADCASTS_PER_SECOND), LONGEST_REST_MS);
  }
}

/** Connects on first use. */
export function openPostgres(target: PostgresTarget, patienceMs = PATIENCE_MS): Database {
  const watchers = new Set<(text: string) => void>();
  const hearers = new Set<(text: string) => void>();
  const crowd = new Crowd();
  let era = 0;
  let hasListened = false;
  let isClosed = false;
  let timer: NodeJS.Timeout | undefined;
  let checkedAt = -Infinity;

  const writing = new Lane(target, { patienceMs });
  const reading = new Lane(target, { patienceMs, onConnect: () => era++ });
  const listening = new Lane(target, {
    patienceMs,
    setup: `LISTEN ${REVISIONS}; LISTEN ${BROADCASTS}`,
    onConnect() {
      if (hasListened) era++;
      hasListened = true;
      announce();
    },
    onNotice(channel, text) {
      if (channel === REVISIONS) return announce();
      crowd.hear();
      tell(hearers, text);
    },
  });

  function tell(all: typeof watchers, text: string): void {
    for (const each of all) queueMicrotask(() => all.has(each) && each(text));
  }

  /** Other processes are told by a trigger. */
  function announce(): void {
    tell(watchers, '');
  }

  async function keepListening(): Promise<void> {
    if (!listening.isConnected || performance.now() - checkedAt > HEARTBEAT_MS) {
      // Whoever next reads or writes is told what is wrong.
      await listening.take((lane) => lane.query('SELECT 1')).catch(() => {});
      checkedAt = performance.now();
    }
    if (!isClosed) timer = setTimeout(keepListening, RETRY_MS * (1 + Math.random())).unref();
  }

  function subscribe(all: typeof watchers, callback: (text: string) => void): () => void {
    all.add(callback);
    timer ??= setTimeout(keepListening).unref();
    return () => all.delete(callback);
  }

  async function onOwnLane<T>(begin: string, work: (lane: Lane) => Promise<T>): Promise<T> {
    if (isClosed) throw new Error('the store is closed');
    // So that a database that hangs already is not given the longer time.
    await reading.take((lane) => lane.query('SELECT 1'));
    const lane = new Lane(target, { patienceMs: LONG_PATIENCE_FACTOR * patienceMs });
    try {
      return await lane.within(begin, work);
    } finally {
      await lane.close();
    }
  }

  return {
    name: target.name,
    clustered: '',
    clock: '(extract(epoch FROM clock_timestamp()) * 1000)::bigint',
    routines: ROUTINES,
    era: () => era,
    query: (sql, values) => reading.take((lane) => lane.query(sql, values)),
    transaction: (work, { isLong } = {}) =>
      isLong ? onOwnLane(BEGIN_WRITING, work) : writing.within(BEGIN_WRITING, work),
    apart: (work) => writing.take(work),
    snapshot: (work, { isLong } = {}) =>
      isLong ? onOwnLane(BEGIN_READING, work) : reading.within(BEGIN_READING, work),
    async addUsage({ node, sequence, rows: all }) {
      const rows = all.filter(({ up, down }) => up + down > 0);
      const ids = rows.map(({ keyId }) => asText(keyId));
      const numbers = (['day', 'up', 'down'] as const).map((field) => rows.map((row) => row[field]));
      await writing.take((lane) => lane.query('SELECT add_usage(?, ?, ?, ?, ?, ?)', [node, sequence, ids, ...numbers]));
    },
    announce,
    watch: (onChange) => subscribe(watchers, () => onChange()),
    listen: (onText) => subscribe(hearers, (text) => onText(text)),
    async broadcast(text) {
      if (Buffer.byteLength(text) > MAX_BROADCAST_BYTES) throw new RangeError('the broadcast is too long');
      await listening.take((lane) => lane.query(`SELECT pg_notify('${BROADCASTS}', ?)`, [text]));
      // A long one comes from a sender with more to say.
      if (crowd.restMs > 0 && text.length < MAX_BROADCAST_BYTES / 2) await sleep(crowd.restMs);
    },
    async close() {
      isClosed = true;
      clearTimeout(timer);
      watchers.clear();
      hearers.clear();
      await Promise.all([reading, writing, listening].map((lane) => lane.close()));
    },
  };
}

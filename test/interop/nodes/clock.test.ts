import { expect, onTestFinished, test, vi } from 'vitest';
import { listNodes } from '../../../src/operator/nodes.ts';
import { postgresStore, startPostgres } from '../../helpers/postgres.ts';

test("PostgreSQL's clock judges a node, however wrong the node's and the reader's are", {
  timeout: 120_000,
}, async () => {
  const store = await postgresStore((await startPostgres()).url);
  const start = Date.now();
  onTestFinished(() => void vi.useRealTimers());
  vi.setSystemTime(start - 86_400_000);
  await store.reportNode({ id: 'n', seenAt: Date.now(), revision: 1, host: 'a.test', port: 1, isInFleet: true });
  vi.setSystemTime(start + 86_400_000);
  const [{ seenAt, silentMs }] = (await listNodes({ store })).nodes;
  vi.useRealTimers();
  expect(seenAt).toBeGreaterThanOrEqual(start);
  expect(seenAt + silentMs).toBeLessThanOrEqual(Date.now() + 1);
  await store.removeNode('n');
  expect(await store.nodes()).toEqual([]);
});

// What the server is doing, and its backup.
import { type OpenAPIHono, z } from '@hono/zod-openapi';
import { importLater } from '../../base/later.ts';
import { readVersion } from '../../base/version.ts';
import { requireKey } from '../keys.ts';
import { dayOf } from '../model.ts';
import type { Monitor } from '../monitor.ts';
import type { Operator } from '../operator.ts';
import { INVALID, jsonBody, jsonReply, NO_KEY } from './replies.ts';
import { bytes, count, dataLimit, port, time } from './schemas.ts';

const loadBackup = importLater(() => import('../moving/backup.ts'));

const DAYS = { usual: 30, most: 3660 };
const tags = ['Server'];

const live = z
  .object({ time, up: bytes, down: bytes, connections: z.int(), mappings: z.int().describe('Of UDP.') })
  .describe('The bytes are running totals: a speed is the difference of two readings.')
  .openapi('Live');

const overview = z.object({
  name: z.string(),
  version: z.string(),
  host: z.string(),
  port,
  keys: z.int(),
  dataLimit: dataLimit.optional(),
  inviteUrl: z.string().optional(),
  isTrusted: z.boolean().describe('Whether stock apps trust the certificate at inviteUrl.'),
  isFleet: z.boolean().describe('Whether this node shares its database with others, or may.'),
  live,
});

const usage = z.object({
  days: z.array(z.object({ day: z.int().describe('UTC days since 1970.'), up: bytes, down: bytes })),
});

const probes = z.object({
  total: z.int(),
  byStatus: z.record(z.string(), z.int()),
  recent: z.array(z.object({ time, port: z.int(), bytes, status: z.string() })),
});

export function addStatusRoutes(app: OpenAPIHono, operator: Operator, monitor: Monitor): void {
  const { store } = operator;
  const version = readVersion();

  app.openapi(
    { method: 'get', path: '/api/overview', tags, summary: 'The server', responses: { 200: jsonReply(overview) } },
    async (c) => {
      const [settings, node] = [await store.settings(), await operator.node()];
      const { name, host = node.host, dataLimit } = settings;
      const { port, inviteUrl, isTrusted = false, isInFleet: isFleet = false } = node;
      const { total: keys } = await store.keys({ limit: 1 });
      return c.json(
        { name, version, host, port, keys, dataLimit, inviteUrl, isTrusted, isFleet, live: await monitor.live() },
        200,
      );
    },
  );
  app.openapi(
    { method: 'get', path: '/api/live', tags, summary: 'Traffic so far', responses: { 200: jsonReply(live) } },
    async (c) => c.json(await monitor.live(), 200),
  );
  app.openapi(
    {
      method: 'get',
      path: '/api/usage',
      tags,
      summary: 'Bytes by day, of the server or of one key. Days without traffic are left out',
      request: { query: z.object({ days: count(1, DAYS.most).default(DAYS.usual), key: z.string().optional() }) },
      responses: { 200: jsonReply(usage), ...INVALID, ...NO_KEY },
    },
    async (c) => {
      const { days, key } = c.req.valid('query');
      if (key !== undefined) await requireKey(operator, key);
      return c.json({ days: await store.usageByDay(dayOf(Date.now()) - (days - 1), key) }, 200);
    },
  );
  app.openapi(
    {
      method: 'get',
      path: '/api/probes',
      tags,
      summary: 'Connections that showed no valid key',
      responses: { 200: jsonReply(probes) },
    },
    async (c) => c.json(await monitor.probes(), 200),
  );
  app.openapi(
    {
      method: 'post',
      path: '/api/backup',
      tags,
      summary: 'A file for "winnow restore", encrypted if a passphrase is given',
      request: { body: jsonBody(z.strictObject({ passphrase: z.string().min(1).max(1024).optional() })) },
      responses: {
        200: { description: 'OK', content: { 'application/octet-stream': { schema: { type: 'string' } } } },
        ...INVALID,
      },
    },
    async (c) => {
      const { makeBackup } = await loadBackup();
      return c.body(new Uint8Array(await makeBackup(store, c.req.valid('json').passphrase)), 200, {
        'Content-Type': 'application/octet-stream',
        'Content-Disposition': `attachment; filename="winnow-${new Date().toISOString().slice(0, 10)}.backup"`,
      });
    },
  );
}

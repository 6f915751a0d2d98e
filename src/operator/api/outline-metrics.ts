// Outline's figures. Bytes over days come from the store, so they agree with the limits and outlive a restart.
import { type OpenAPIHono, z } from '@hono/zod-openapi';
import { parseDuration } from '../../base/units.ts';
import { DAY_MS, dayOf } from '../model.ts';
import type { Monitor } from '../monitor.ts';
import type { Operator } from '../operator.ts';
import { windowStart } from '../quota.ts';
import type { Store } from '../store/store.ts';
import { INVALID, jsonReply } from './replies.ts';
import { bytes } from './schemas.ts';

const tags = ['Outline'];

const timestamp = z.number().nullable().describe('Seconds since 1970.');
const data = z.object({ bytes: z.number() });
const use = { tunnelTime: z.object({ seconds: z.number() }), dataTransferred: data };
const rate = z.object({ data, timestamp }).describe('Bytes a second.');
const text = z.string().nullable();

const keyMetrics = z.object({
  accessKeyId: z.union([z.int(), z.string()]).describe('A number, as with Outline, if the id is one.'),
  ...use,
  connection: z.object({ lastTrafficSeen: timestamp, peakDeviceCount: z.object({ data: z.number(), timestamp }) }),
});

const metrics = z
  .object({
    server: z.object({
      ...use,
      bandwidth: z.object({ current: rate, peak: rate }),
      locations: z.array(z.object({ location: text, asn: z.int().nullable(), asOrg: text, ...use })),
    }),
    accessKeys: z.array(keyMetrics),
  })
  .openapi('Metrics');

const UNSEEN = {
  tunnelTime: { seconds: 0 },
  connection: { lastTrafficSeen: null, peakDeviceCount: { data: 0, timestamp: null } },
};

const asOutlineId = (id: string): number | string => (/^(0|[1-9]\d{0,14})$/.test(id) ? Number(id) : id);

async function bytesByKey(store: Store, fromDay: number): Promise<Map<string, number>> {
  return new Map(Array.from(await store.usageByKey(fromDay), ([id, { up, down }]) => [id, up + down]));
}

async function measure(store: Store, monitor: Monitor, sinceMs: number): Promise<z.infer<typeof metrics>> {
  const { server, accessKeys } = await monitor.outline(sinceMs);
  const seen = new Map(accessKeys.map((key) => [key.accessKeyId, key]));
  const used =
    sinceMs > DAY_MS
      ? await bytesByKey(store, Math.max(0, dayOf(Date.now()) + 1 - Math.ceil(sinceMs / DAY_MS)))
      : new Map(accessKeys.map((key) => [key.accessKeyId, key.dataTransferred.bytes]));
  return {
    server: { ...server, dataTransferred: { bytes: [...used.values()].reduce((sum, each) => sum + each, 0) } },
    accessKeys: Array.from(new Set([...used.keys(), ...seen.keys()]), (id) => ({
      ...(seen.get(id) ?? UNSEEN),
      accessKeyId: asOutlineId(id),
      dataTransferred: { bytes: used.get(id) ?? 0 },
    })),
  };
}

export function addOutlineMetricsRoutes(app: OpenAPIHono, { store }: Operator, monitor: Monitor): void {
  app.openapi(
    {
      method: 'get',
      path: '/metrics/transfer',
      tags,
      summary: 'Bytes by key in the last 30 days',
      responses: { 200: jsonReply(z.object({ bytesTransferredByUserId: z.record(z.string(), bytes) })) },
    },
    async (c) => {
      const used = await bytesByKey(store, windowStart(undefined, Date.now()));
      return c.json({ bytesTransferredByUserId: Object.fromEntries(used) }, 200);
    },
  );
  app.openapi(
    {
      method: 'get',
      path: '/experimental/server/metrics',
      tags,
      summary: 'Use by server, location and key',
      request: { query: z.object({ since: z.string().max(20).describe('A time such as 24h or 30d.') }) },
      responses: { 200: jsonReply(metrics), ...INVALID },
    },
    async (c) => c.json(await measure(store, monitor, parseDuration(c.req.valid('query').since)), 200),
  );
}

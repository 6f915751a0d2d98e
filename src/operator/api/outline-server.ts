// Outline's routes for the server's own settings.
import { type OpenAPIHono, z } from '@hono/zod-openapi';
import type { Context } from 'hono';
import type { Operator } from '../operator.ts';
import { amount, limitBody, rolling } from './outline-keys.ts';
import { DONE, INVALID, jsonBody, jsonReply, TAKEN } from './replies.ts';
import { port, serverName, time } from './schemas.ts';
import { changeSettings } from './settings.ts';

/** The release of Outline's server whose API this is. Below 1.6.0, its Manager hides features. */
const OUTLINE_VERSION = '1.12.3';
const DEFAULT_LIMIT = '/server/access-key-data-limit';
const tags = ['Outline'];

const sharing = z.object({ metricsEnabled: z.boolean().describe('Only remembered: nothing is sent to anybody.') });

const server = z
  .object({
    name: z.string(),
    serverId: z.string(),
    ...sharing.shape,
    createdTimestampMs: time,
    version: z.string().describe("Of Outline's API, not of winnow."),
    accessKeyDataLimit: amount.optional(),
    portForNewAccessKeys: port,
    hostnameForAccessKeys: z.string(),
  })
  .openapi('Server');

export function addOutlineServerRoutes(app: OpenAPIHono, operator: Operator, base: string): void {
  const { store } = operator;
  async function change(c: Context, wanted: Parameters<typeof changeSettings>[1]) {
    await changeSettings(operator, wanted);
    return c.body(null, 204);
  }

  app.openapi(
    { method: 'get', path: '/server', tags, summary: 'The server', responses: { 200: jsonReply(server) } },
    async (c) => {
      const [settings, node] = [await store.settings(), await operator.node()];
      const view: z.infer<typeof server> = {
        name: settings.name,
        serverId: settings.serverId,
        metricsEnabled: settings.metricsEnabled,
        createdTimestampMs: settings.createdAt,
        version: OUTLINE_VERSION,
        accessKeyDataLimit: settings.dataLimit && { bytes: settings.dataLimit.bytes },
        portForNewAccessKeys: settings.portForNewKeys ?? node.port,
        hostnameForAccessKeys: settings.host ?? node.host,
      };
      return c.json(view, 200);
    },
  );
  app.openapi(
    {
      method: 'put',
      path: '/name',
      tags,
      summary: 'Rename the server',
      request: { body: jsonBody(z.object({ name: serverName })) },
      responses: { ...DONE, ...INVALID },
    },
    (c) => change(c, c.req.valid('json')),
  );
  app.openapi(
    {
      method: 'put',
      path: '/server/hostname-for-access-keys',
      tags,
      summary: 'Set the host in links',
      request: { body: jsonBody(z.object({ hostname: z.string() })) },
      responses: { ...DONE, ...INVALID },
    },
    (c) => change(c, { host: c.req.valid('json').hostname }),
  );
  app.openapi(
    {
      method: 'put',
      path: '/server/port-for-new-access-keys',
      tags,
      summary: 'Set the port of new keys',
      request: { body: jsonBody(z.object({ port })) },
      responses: { ...DONE, ...INVALID, ...TAKEN },
    },
    (c) => change(c, { portForNewKeys: c.req.valid('json').port }),
  );
  app.openapi(
    {
      method: 'put',
      path: DEFAULT_LIMIT,
      tags,
      summary: 'Limit each key that has no limit of its own',
      request: { body: limitBody },
      responses: { ...DONE, ...INVALID },
    },
    (c) => change(c, { dataLimit: rolling(c.req.valid('json').limit) }),
  );
  app.openapi({ method: 'delete', path: DEFAULT_LIMIT, tags, summary: 'Lift that limit', responses: DONE }, (c) =>
    change(c, { dataLimit: null }),
  );
  for (const method of ['put', 'delete'] as const) {
    app.openapi(
      {
        method,
        path: '/experimental/access-key-data-limit',
        tags,
        summary: 'The former path of the default limit',
        deprecated: true,
        responses: { 308: { description: `To ${DEFAULT_LIMIT}` } },
      },
      (c) => c.redirect(base + DEFAULT_LIMIT, 308),
    );
  }
  app.openapi(
    {
      method: 'get',
      path: '/metrics/enabled',
      tags,
      summary: "Outline's switch for sharing metrics",
      responses: { 200: jsonReply(sharing) },
    },
    async (c) => c.json({ metricsEnabled: (await store.settings()).metricsEnabled }, 200),
  );
  app.openapi(
    {
      method: 'put',
      path: '/metrics/enabled',
      tags,
      summary: 'Set that switch',
      request: { body: jsonBody(sharing) },
      responses: { ...DONE, ...INVALID },
    },
    async (c) => {
      await store.updateSettings(() => c.req.valid('json'));
      return c.body(null, 204);
    },
  );
}

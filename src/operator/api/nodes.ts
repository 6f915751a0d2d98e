// The nodes of a fleet.
import { type OpenAPIHono, z } from '@hono/zod-openapi';
import { HEALTHS } from '../fleet.ts';
import { forgetNode, listNodes, setDrained } from '../nodes.ts';
import type { Operator } from '../operator.ts';
import { DONE, INVALID, jsonBody, jsonReply, NO_NODE } from './replies.ts';
import { bytes, time } from './schemas.ts';

const tags = ['Nodes'];
const params = z.object({ id: z.string().describe("The node's id, the start of that, its host or its address.") });

const node = z
  .object({
    id: z.string(),
    address: z.string().describe('Where clients reach it, as host:port.'),
    health: z.enum(HEALTHS),
    isDrained: z.boolean(),
    seenAt: time,
    silentMs: z.int().describe("Since its last report, by the database's clock."),
    inviteUrl: z.string().optional(),
    load: z.object({ connections: z.int(), bytesPerSecond: bytes }).optional(),
  })
  .openapi('Node');

const fleet = z
  .object({ nodes: z.array(node), warning: z.string().optional().describe('What the operator should mend.') })
  .openapi('Fleet');

const change = z.strictObject({
  isDrained: z.boolean(),
  force: z.boolean().optional().describe('Drains even the last healthy node.'),
});

export function addNodeRoutes(app: OpenAPIHono, operator: Operator): void {
  app.openapi(
    { method: 'get', path: '/api/nodes', tags, summary: 'The nodes', responses: { 200: jsonReply(fleet) } },
    async (c) => c.json(await listNodes(operator), 200),
  );
  app.openapi(
    {
      method: 'patch',
      path: '/api/nodes/{id}',
      tags,
      summary: 'Take a node out of dynamic keys, or put it back',
      request: { params, body: jsonBody(change) },
      responses: { 200: jsonReply(fleet), ...INVALID, ...NO_NODE },
    },
    async (c) => c.json(await setDrained(operator, c.req.valid('param').id, c.req.valid('json')), 200),
  );
  app.openapi(
    {
      method: 'delete',
      path: '/api/nodes/{id}',
      tags,
      summary: 'Forget a node that is not running',
      request: { params },
      responses: { ...DONE, ...INVALID, ...NO_NODE },
    },
    async (c) => {
      await forgetNode(operator, c.req.valid('param').id);
      return c.body(null, 204);
    },
  );
}

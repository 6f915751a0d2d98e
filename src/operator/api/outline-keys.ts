// Outline's /access-keys. Like Outline, these routes ignore fields that they do not know.
import { type OpenAPIHono, z } from '@hono/zod-openapi';
import { UsageError } from '../../base/errors.ts';
import { linkSource } from '../fleet.ts';
import { addKey, changeKey, removeKey, requireKey } from '../keys.ts';
import { plainLinkOf } from '../links.ts';
import type { DataLimit, Key } from '../model.ts';
import type { Operator } from '../operator.ts';
import { DONE, INVALID, jsonBody, jsonReply, NO_KEY, TAKEN } from './replies.ts';
import { bytes, count, keyId, offset, port, search } from './schemas.ts';

const tags = ['Outline'];

export const amount = z.object({ bytes }).openapi('Bytes');
export const limitBody = jsonBody(z.object({ limit: amount }));
/** Outline has one kind of limit. */
export const rolling = ({ bytes }: z.infer<typeof amount>): DataLimit => ({ bytes, period: 'rolling' });

const accessKey = z
  .object({
    id: z.string(),
    name: z.string(),
    password: z.string(),
    port,
    method: z.string(),
    dataLimit: amount.optional(),
    accessUrl: z.string(),
  })
  .openapi('AccessKey');
type AccessKey = z.infer<typeof accessKey>;

const wantedKey = z.looseObject({
  name: z.string().nullish(),
  method: z.string().nullish(),
  password: z.string().optional(),
  port: port.optional(),
  limit: amount.optional(),
});

const accessKeys = z.object({
  accessKeys: z.array(accessKey),
  total: z.int().optional().describe('Only in answer to a query.'),
});

/** Bots look for this mark, and cut or extend links at it. */
const marked = (link: string): string => (link.includes('?') ? link.replace('?', '?outline=1&') : `${link}/?outline=1`);

export function addOutlineKeyRoutes(app: OpenAPIHono, operator: Operator): void {
  async function viewer(): Promise<(key: Key) => AccessKey> {
    const { settings, node } = await linkSource(operator);
    return (key) => {
      const { id, name, password, port = node.port, method } = key;
      const dataLimit = key.dataLimit && { bytes: key.dataLimit.bytes };
      return { id, name, password, port, method, dataLimit, accessUrl: marked(plainLinkOf(key, node, settings)) };
    };
  }

  async function create(wanted: z.infer<typeof wantedKey>, id?: string): Promise<AccessKey> {
    const { name, method, password, port, limit } = wanted;
    const terms = { name: name ?? '', method: method || undefined, port, dataLimit: limit && rolling(limit) };
    const key = await addKey(operator, { id, password, ...terms });
    return (await viewer())(key);
  }

  const created = { 201: jsonReply(accessKey, 'The new key'), ...INVALID, ...TAKEN };
  const wantedBody = { ...jsonBody(wantedKey), required: false };

  app.openapi(
    {
      method: 'get',
      path: '/access-keys',
      tags,
      summary: 'All keys, or a page of them',
      request: { query: z.object({ search, offset, limit: count(1, 1e9).optional() }) },
      responses: { 200: jsonReply(accessKeys), ...INVALID },
    },
    async (c) => {
      const query = c.req.valid('query');
      const { keys, total } = await operator.store.keys(query);
      const isPaged = Object.values(query).some((value) => value !== undefined);
      return c.json({ accessKeys: keys.map(await viewer()), ...(isPaged && { total }) }, 200);
    },
  );
  app.openapi(
    {
      method: 'post',
      path: '/access-keys',
      tags,
      summary: 'Add a key',
      request: { body: wantedBody },
      responses: created,
    },
    async (c) => {
      const wanted = c.req.valid('json');
      if (wanted.id) throw new UsageError('an id goes in the path: PUT /access-keys/{id}');
      return c.json(await create(wanted), 201);
    },
  );
  app.openapi(
    {
      method: 'put',
      path: '/access-keys/{id}',
      tags,
      summary: 'Add a key with this id',
      request: { params: keyId, body: wantedBody },
      responses: created,
    },
    async (c) => c.json(await create(c.req.valid('json'), c.req.valid('param').id), 201),
  );
  app.openapi(
    {
      method: 'get',
      path: '/access-keys/{id}',
      tags,
      summary: 'One key',
      request: { params: keyId },
      responses: { 200: jsonReply(accessKey), ...NO_KEY },
    },
    async (c) => {
      const key = await requireKey(operator, c.req.valid('param').id);
      return c.json((await viewer())(key), 200);
    },
  );
  app.openapi(
    {
      method: 'delete',
      path: '/access-keys/{id}',
      tags,
      summary: 'Remove a key and end its traffic',
      request: { params: keyId },
      responses: { ...DONE, ...NO_KEY },
    },
    async (c) => {
      await removeKey(operator, c.req.valid('param').id);
      return c.body(null, 204);
    },
  );
  app.openapi(
    {
      method: 'put',
      path: '/access-keys/{id}/name',
      tags,
      summary: 'Rename a key',
      request: { params: keyId, body: jsonBody(z.object({ name: z.string().min(1) })) },
      responses: { ...DONE, ...INVALID, ...NO_KEY },
    },
    async (c) => {
      await changeKey(operator, c.req.valid('param').id, c.req.valid('json'));
      return c.body(null, 204);
    },
  );
  app.openapi(
    {
      method: 'put',
      path: '/access-keys/{id}/data-limit',
      tags,
      summary: "Limit a key's data in any 30 days",
      request: { params: keyId, body: limitBody },
      responses: { ...DONE, ...INVALID, ...NO_KEY },
    },
    async (c) => {
      await changeKey(operator, c.req.valid('param').id, { dataLimit: rolling(c.req.valid('json').limit) });
      return c.body(null, 204);
    },
  );
  app.openapi(
    {
      method: 'delete',
      path: '/access-keys/{id}/data-limit',
      tags,
      summary: "Put a key under the server's limit",
      request: { params: keyId },
      responses: { ...DONE, ...NO_KEY },
    },
    async (c) => {
      await changeKey(operator, c.req.valid('param').id, { dataLimit: null });
      return c.body(null, 204);
    },
  );
}

// Keys with all their terms. An unknown field is refused: a misspelt limit must not make an unlimited key.
import { type OpenAPIHono, z } from '@hono/zod-openapi';
import { addKey, changeKey, type KeyView, removeKey, requireKey, resetUsage, rotateKey, viewKeys } from '../keys.ts';
import type { Key } from '../model.ts';
import type { Operator } from '../operator.ts';
import { keysAsCsv } from './csv.ts';
import { DONE, INVALID, jsonBody, jsonReply, NO_KEY, TAKEN } from './replies.ts';
import { bytes, count, dataLimit, keyId, offset, port, search, time } from './schemas.ts';

const PAGE = { usual: 100, most: 10_000 };
const tags = ['Keys'];

const name = z.string();
const method = z.string().describe('The cipher. Another one comes with a new password.');
const prefix = z.string().describe('The first bytes that a client sends. Each code point is one byte.');
const shape = z.string().describe('What its link asks a client for, such as constant:2mbit.');
const speed = z.string().describe('Each way, such as 10mbit.');
const addresses = z.int().min(1).describe('How many client addresses may use it at a time.');
const terms = z.strictObject({ name, method, port, prefix, shape, expiresAt: time, speed, addresses, dataLimit });

const wantedKey = terms.extend({ id: z.string(), password: z.string() }).partial();

const keyChange = z
  .strictObject({
    name,
    method,
    disabled: z.boolean(),
    port: port.nullable(),
    prefix: prefix.nullable(),
    shape: shape.nullable(),
    expiresAt: time.nullable(),
    speed: speed.nullable(),
    addresses: addresses.nullable(),
    dataLimit: z.union([dataLimit, z.null()]),
  })
  .partial()
  .describe('What is left out stays. Null takes a term away.');

const keyView = z
  .object({
    ...terms.partial().shape,
    id: z.string(),
    name,
    method,
    password: z.string(),
    port,
    ownPort: z.boolean().describe('If false, it follows --listen.'),
    disabled: z.boolean(),
    createdAt: time,
    used: bytes.describe('What counts against limit, or else the last 30 days.'),
    limit: dataLimit.optional(),
    state: z.enum(['active', 'disabled', 'expired', 'used-up']),
    accessUrl: z.string(),
    dynamicUrl: z.string().optional().describe('Only with a trusted certificate.'),
    sip008Url: z.string().optional(),
    everyWayUrl: z.string().optional().describe('A dynamic key for winnow that lists each Shadowsocks way in.'),
    links: z.record(z.string(), z.string()).optional().describe('By way in, if the server offers more than one.'),
  })
  .describe("dataLimit is its own limit. limit is the one in force, which may be the server's.")
  .openapi('Key');

export function addKeyRoutes(app: OpenAPIHono, operator: Operator): void {
  const { store } = operator;
  const view = async (key: Key): Promise<KeyView> => (await viewKeys(operator, [key]))[0] as KeyView;
  const found = { 200: jsonReply(keyView), ...NO_KEY };

  app.openapi(
    {
      method: 'get',
      path: '/api/keys',
      tags,
      summary: 'A page of keys, oldest first',
      request: { query: z.object({ search, offset, limit: count(1, PAGE.most).default(PAGE.usual) }) },
      responses: { 200: jsonReply(z.object({ keys: z.array(keyView), total: z.int() })), ...INVALID },
    },
    async (c) => {
      const { keys, total } = await store.keys(c.req.valid('query'));
      return c.json({ keys: await viewKeys(operator, keys), total }, 200);
    },
  );
  app.openapi(
    {
      method: 'get',
      path: '/api/keys.csv',
      tags,
      summary: 'Keys and their usage, for a spreadsheet',
      request: {
        query: z.object({ search, links: z.enum(['true', 'false']).optional().describe('Adds the secret links.') }),
      },
      responses: { 200: { description: 'OK', content: { 'text/csv': { schema: z.string() } } }, ...INVALID },
    },
    async (c) => {
      const { search, links } = c.req.valid('query');
      const keys = await viewKeys(operator, (await store.keys({ search })).keys);
      return c.text(keysAsCsv(keys, links === 'true'), 200, {
        'Content-Type': 'text/csv; charset=utf-8',
        'Content-Disposition': 'attachment; filename="keys.csv"',
      });
    },
  );
  app.openapi(
    {
      method: 'post',
      path: '/api/keys',
      tags,
      summary: 'Add a key',
      request: { body: jsonBody(wantedKey) },
      responses: { 201: jsonReply(keyView, 'The new key'), ...INVALID, ...TAKEN },
    },
    async (c) => c.json(await view(await addKey(operator, c.req.valid('json'))), 201),
  );
  app.openapi(
    { method: 'get', path: '/api/keys/{id}', tags, summary: 'One key', request: { params: keyId }, responses: found },
    async (c) => c.json(await view(await requireKey(operator, c.req.valid('param').id)), 200),
  );
  app.openapi(
    {
      method: 'patch',
      path: '/api/keys/{id}',
      tags,
      summary: 'Change, disable or enable a key',
      request: { params: keyId, body: jsonBody(keyChange) },
      responses: { ...found, ...INVALID, ...TAKEN },
    },
    async (c) => c.json(await view(await changeKey(operator, c.req.valid('param').id, c.req.valid('json'))), 200),
  );
  app.openapi(
    {
      method: 'delete',
      path: '/api/keys/{id}',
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
  for (const [action, summary, act] of [
    ['rotate', 'Give a key a new password and a new dynamic link', rotateKey],
    ['reset', "Stop a key's past usage from counting against its limit", resetUsage],
  ] as const) {
    app.openapi(
      { method: 'post', path: `/api/keys/{id}/${action}`, tags, summary, request: { params: keyId }, responses: found },
      async (c) => c.json(await view(await act(operator, c.req.valid('param').id)), 200),
    );
  }
}

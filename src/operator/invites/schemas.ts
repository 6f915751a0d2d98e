// The shapes of the calls about invites, from which their part of the OpenAPI document is made.
import { createRoute, z } from '@hono/zod-openapi';

const MAX_BATCH = 10;
const MAX_PAGE = 1000;
const tags = ['Invites'];

const json = <T extends z.ZodType>(schema: T, description: string) => ({
  description,
  content: { 'application/json': { schema } },
});

const padding = z.string().optional().describe('Ignored in a request, and random in a reply');
const seconds = z.int().describe('Seconds since 1970');
const milliseconds = z.int().describe('Milliseconds since 1970');
const timestamps = { expiresAtTimestamp: seconds, longExpiresAtTimestamp: seconds };
const bytes = z.int().min(0);

const dataLimit = z.union([
  z.strictObject({ bytes, period: z.enum(['rolling', 'total']).default('rolling') }),
  z.strictObject({ bytes, period: z.literal('monthly'), day: z.int().min(1).max(31).default(1) }),
]);

const issueRequest = z
  .strictObject({
    name: z.string().describe("The new key's name"),
    method: z.string(),
    port: z.int().describe('Not with an API key'),
    prefix: z.string(),
    shape: z.string(),
    speed: z.string(),
    addresses: z.int(),
    dataLimit,
    keyExpiresAt: milliseconds,
    phone: z.string().describe('Where to send the link by SMS'),
    onlyGenerateSMS: z.boolean().describe('Returns the text in place of sending it'),
    uuid: z.union([z.guid(), z.literal('')]).describe('Guards against issuing twice'),
    externalIssuerID: z.string().max(255),
    padding,
  })
  .partial()
  .openapi('IssueRequest');
export type IssueRequest = z.infer<typeof issueRequest>;

const issued = z
  .object({
    uuid: z.string(),
    code: z.string().describe('The short code'),
    link: z.string().optional().describe('Holds the long code. Absent without a public endpoint'),
    expiresAt: z.string(),
    longExpiresAt: z.string(),
    ...timestamps,
    phone: z.string().optional(),
    generatedSMS: z.string().optional(),
    padding,
  })
  .openapi('IssuedInvite');

const refusal = z.object({ error: z.string(), errorCode: z.string(), error_code: z.string() }).openapi('InviteError');
const byUuid = z.strictObject({ uuid: z.string(), padding });

function call<T extends z.ZodType>(path: string, summary: string, schema: T, reply: z.ZodType) {
  const route = createRoute({
    method: 'post',
    path,
    tags,
    summary,
    description: 'Also served without the secret prefix, to a caller with an `X-API-Key` header.',
    request: { body: { ...json(schema as z.ZodType, 'At most 64000 bytes'), required: true } },
    responses: { 200: json(reply, 'Done'), default: json(refusal, 'Refused') },
  });
  return { route, schema };
}

export const CALLS = {
  issue: call('/api/issue', 'Issue an invite', issueRequest, issued),
  batch: call(
    '/api/batch-issue',
    'Issue several invites, of which each may fail alone',
    z.strictObject({ codes: z.array(issueRequest).min(1).max(MAX_BATCH), padding }),
    z.object({ codes: z.array(z.union([issued, refusal])), padding }),
  ),
  status: call(
    '/api/checkcodestatus',
    'Tell whether an invite has been redeemed',
    byUuid,
    z.object({ claimed: z.boolean(), ...timestamps, padding }),
  ),
  expire: call('/api/expirecode', 'End an invite now', byUuid, z.object({ ...timestamps, padding })),
};

const count = z.coerce.number().int().min(0);
const invite = z.object({
  uuid: z.string(),
  name: z.string(),
  state: z.enum(['open', 'claimed', 'expired']),
  createdAt: milliseconds,
  expiresAt: milliseconds,
  longExpiresAt: milliseconds,
  keyId: z.string().optional(),
});
const named = z.object({ id: z.string(), name: z.string() });

export const ROUTES = {
  invites: createRoute({
    method: 'get',
    path: '/api/invites',
    tags,
    summary: 'List invites, newest first',
    request: { query: z.object({ offset: count.optional(), limit: count.max(MAX_PAGE).optional() }) },
    responses: { 200: json(z.object({ invites: z.array(invite), total: z.int() }), 'A page') },
  }),
  apiKeys: createRoute({
    method: 'get',
    path: '/api/api-keys',
    tags,
    summary: 'List the API keys',
    responses: { 200: json(z.object({ apiKeys: z.array(named.extend({ createdAt: milliseconds })) }), 'All of them') },
  }),
  addApiKey: createRoute({
    method: 'post',
    path: '/api/api-keys',
    tags,
    summary: 'Make an API key that may only issue invites',
    request: { body: { ...json(z.strictObject({ name: z.string() }), 'Whose it is'), required: true } },
    responses: { 201: json(named.extend({ apiKey: z.string() }), 'The key is not shown again') },
  }),
  removeApiKey: createRoute({
    method: 'delete',
    path: '/api/api-keys/{id}',
    tags,
    summary: 'Revoke an API key',
    request: { params: z.object({ id: z.string() }) },
    responses: {
      204: { description: 'Revoked' },
      404: json(z.object({ code: z.string(), message: z.string() }), 'No such API key'),
    },
  }),
};

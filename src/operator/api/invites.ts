// The calls of those who issue invites: the operator under the secret prefix, and holders of an API key without it.
import { randomBytes, randomInt } from 'node:crypto';
import { OpenAPIHono, type z } from '@hono/zod-openapi';
import type { Context } from 'hono';
import { Allowance } from '../../base/allowance.ts';
import { messageOf, UsageError } from '../../base/errors.ts';
import { addApiKey, findApiKey, listApiKeys } from '../invites/api-keys.ts';
import { readJson } from '../invites/body.ts';
import { expireInvite, findInvite, type Issued, issueInvite, timestampsOf, viewInvite } from '../invites/invites.ts';
import { Refusal } from '../invites/refusal.ts';
import { CALLS, type IssueRequest, ROUTES } from '../invites/schemas.ts';
import type { Operator } from '../operator.ts';

const ISSUES_AN_HOUR = 120;
const PAGE_SIZE = 100;

/** By API key, over all listeners. Every open invite makes a guess likelier, and takes room. */
const issues = new Allowance(ISSUES_AN_HOUR, 3600_000);

const padding = (): string => randomBytes(randomInt(1024, 2048)).toString('base64');

function asRefusal({ log }: Operator, error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  if (error instanceof UsageError) return new Refusal('unparsable_request', error.message);
  log.error('a call about invites failed', { error: messageOf(error) });
  return new Refusal('internal_server_error', 'the server failed');
}

const refuse = (c: Context, { body, status, headers }: Refusal): Response => c.json(body, status, headers);

async function read<T>(c: Context, schema: z.ZodType<T>): Promise<T> {
  const parsed = schema.safeParse(await readJson(c.req.raw.body));
  if (parsed.success) return parsed.data;
  const { path = [], message } = parsed.error.issues[0] ?? {};
  throw new UsageError(`${path.join('.') || 'the body'}: ${message}`);
}

async function issue(operator: Operator, request: IssueRequest, issuer: string | undefined): Promise<Issued> {
  if (issuer !== undefined) {
    if (request.port !== undefined) throw new UsageError('port: only the operator may open one');
    const waitMs = issues.waitOf(issuer);
    if (waitMs > 0) throw new Refusal('quota_exceeded', 'too many invites within an hour', Date.now() + waitMs);
    issues.spend(issuer);
  }
  const { uuid, phone, onlyGenerateSMS, externalIssuerID, keyExpiresAt, padding: _, ...terms } = request;
  return issueInvite(operator, {
    terms: { ...terms, ...(keyExpiresAt !== undefined && { expiresAt: keyExpiresAt }) },
    uuid: uuid || undefined,
    phone,
    onlyGenerateSMS,
    issuer,
    externalIssuerId: externalIssuerID,
  });
}

/** These read their own bodies, since their errors have another shape than the rest of the API's. */
function addCalls(app: OpenAPIHono, operator: Operator, issuerOf: (c: Context) => Promise<string | undefined>): void {
  function add<T>(
    { route, schema }: { route: (typeof CALLS)[keyof typeof CALLS]['route']; schema: z.ZodType<T> },
    answer: (request: T, issuer: string | undefined) => Promise<object & { failure?: Refusal }>,
  ): void {
    app.openAPIRegistry.registerPath(route);
    app.post(route.path, async (c) => {
      try {
        const issuer = await issuerOf(c);
        const { failure, ...reply } = await answer(await read(c, schema), issuer);
        return c.json({ ...reply, ...failure?.body, padding: padding() }, failure?.status ?? 200, failure?.headers);
      } catch (error) {
        return refuse(c, asRefusal(operator, error));
      }
    });
  }

  add(CALLS.issue, (request, issuer) => issue(operator, request, issuer));
  add(CALLS.batch, async ({ codes }, issuer) => {
    const results = await Promise.all(
      codes.map((request) => issue(operator, request, issuer).catch((error) => asRefusal(operator, error))),
    );
    return {
      codes: results.map((result) => (result instanceof Refusal ? result.body : result)),
      failure: results.find((result) => result instanceof Refusal),
    };
  });
  add(CALLS.status, async ({ uuid }, issuer) => {
    const invite = await findInvite(operator.store, uuid, issuer);
    return { claimed: invite.claimedAt !== undefined, ...timestampsOf(invite) };
  });
  add(CALLS.expire, async ({ uuid }, issuer) => timestampsOf(await expireInvite(operator.store, uuid, issuer)));
}

/** `app` must be reachable only with the secret. */
export function addInviteRoutes(app: OpenAPIHono, operator: Operator): void {
  const { store } = operator;
  addCalls(app, operator, async () => undefined);
  app.openapi(ROUTES.invites, async (c) => {
    const { offset, limit = PAGE_SIZE } = c.req.valid('query');
    const { invites, total } = await store.invites({ offset, limit });
    return c.json({ invites: invites.map(viewInvite), total }, 200);
  });
  app.openapi(ROUTES.apiKeys, async (c) => c.json({ apiKeys: await listApiKeys(store) }, 200));
  app.openapi(ROUTES.addApiKey, async (c) => c.json(await addApiKey(store, c.req.valid('json').name), 201));
  app.openapi(ROUTES.removeApiKey, async (c) => {
    if (await store.removeApiKey(c.req.valid('param').id)) return c.body(null, 204);
    return c.json({ code: 'NotFound', message: 'no API key has that id' }, 404);
  });
}

/** What the holder of an API key may call. */
export function helperApp(operator: Operator): OpenAPIHono {
  const app = new OpenAPIHono();
  addCalls(app, operator, async (c) => {
    const apiKey = await findApiKey(operator.store, c.req.header('x-api-key') ?? '');
    if (!apiKey) throw new Refusal('unauthorized', 'the API key is missing or unknown');
    return apiKey.id;
  });
  return app;
}

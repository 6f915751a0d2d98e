// How routes describe their bodies, and how a failure becomes a status and `{code, message}`.
import { z } from '@hono/zod-openapi';
import type { Context } from 'hono';
import { HTTPException } from 'hono/http-exception';
import { messageOf, UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { NoSuchKey, PortInUse } from '../keys.ts';
import { NodeInUse, NoSuchNode } from '../nodes.ts';
import { Conflict, Unreachable } from '../store/store.ts';

type Json<Schema> = { content: { 'application/json': { schema: Schema } } };
type Described<Schema> = Json<Schema> & { description: string };

const problem = z.object({ code: z.string(), message: z.string() }).openapi('Problem');

export const jsonBody = <Schema extends z.ZodType>(schema: Schema): Json<Schema> & { required: true } => ({
  required: true,
  content: { 'application/json': { schema } },
});

export const jsonReply = <Schema extends z.ZodType>(schema: Schema, description = 'OK'): Described<Schema> => ({
  description,
  content: { 'application/json': { schema } },
});

export const DONE = { 204: { description: 'Saved and in effect' } };
export const INVALID = { 400: jsonReply(problem, 'The message says what is wrong') };
export const NO_KEY = { 404: jsonReply(problem, 'There is no such key') };
export const NO_NODE = {
  404: jsonReply(problem, 'There is no such node'),
  409: jsonReply(problem, 'The node is still needed, or still running'),
};
export const TAKEN = { 409: jsonReply(problem, 'The id, password or port is in use') };

/** The hook of every schema. Its messages repeat no value, since one may be a secret. */
export function refuseInvalid(
  result: { success: true } | { success: false; error: z.ZodError; data?: unknown },
  c: Context,
): Response | undefined {
  const issue = result.success ? undefined : result.error.issues[0];
  if (!issue) return undefined;
  const field = issue.path.join('.');
  if (issue.code === 'invalid_type' && issue.message.endsWith('received undefined')) {
    return c.json({ code: 'MissingParameter', message: `${field} is missing` }, 400);
  }
  return c.json({ code: 'InvalidArgument', message: field ? `${field}: ${issue.message}` : issue.message }, 400);
}

/** The codes are those of Outline's server. */
export function answerError(error: Error, c: Context, log: Log): Response {
  const { message } = error;
  if (error instanceof NoSuchKey || error instanceof NoSuchNode) return c.json({ code: 'NotFound', message }, 404);
  if (error instanceof Conflict || error instanceof PortInUse || error instanceof NodeInUse)
    return c.json({ code: 'Conflict', message }, 409);
  if (error instanceof UsageError) return c.json({ code: 'InvalidArgument', message }, 400);
  if (error instanceof HTTPException) return c.json({ code: 'InvalidContent', message }, error.status);
  if (error instanceof Unreachable) {
    return c.json(
      {
        code: 'ServiceUnavailable',
        message: 'the database is down: keys are still served, but cannot be read or changed until it is back',
      },
      503,
    );
  }
  log.error('a management request failed', { method: c.req.method, cause: messageOf(error) });
  return c.json({ code: 'InternalServer', message: "the request failed: the server's log says why" }, 500);
}

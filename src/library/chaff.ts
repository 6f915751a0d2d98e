// winnow-proxy/chaff
import { type IncomingMessage, ServerResponse } from 'node:http';
import * as client from '../shaping/http-chaff/client.ts';
import * as server from '../shaping/http-chaff/middleware.ts';
import * as responders from '../shaping/http-chaff/responders.ts';
import { checkFunction, checkOptions, checkSignal } from './arguments.ts';
import { failingAs, libraryError } from './errors.ts';

/** Makes up a decoy's body of `bytes` bytes, or as near to that as its form allows. */
export type ChaffResponder = (bytes: number) => { readonly type: string; readonly body: string };

export interface ChaffOptions {
  /** Whether a request is a decoy. It must answer at once. Default: a non-empty `X-Chaff` header. */
  readonly detector?: (request: IncomingMessage) => boolean;
  /** Default: `jsonResponder()`. */
  readonly responder?: ChaffResponder;
  /** Of every decoy, for clients that expect 200. Default: that of the real reply which it imitates. */
  readonly status?: number;
  /** How many real replies are remembered. Default: 100. */
  readonly history?: number;
  /** The least size of a reply, with its head. Default: 4096. */
  readonly minBytes?: number;
  /** Default: 100, or `maxDelayMs` if that is less. */
  readonly minDelayMs?: number;
  /** No reply is held for longer, however slow real ones have been. Default: 1000. */
  readonly maxDelayMs?: number;
  /** Called for a real reply that was larger or later than a decoy would have been. */
  readonly onExposed?: (by: 'size' | 'delay') => void;
}

export interface Chaff {
  /** For `node:http` and Express. Answers a decoy without calling `next`, and disguises any other request's reply. */
  readonly middleware: (request: IncomingMessage, response: ServerResponse, next: () => void) => void;
  /** The same for Hono on `@hono/node-server`. */
  readonly hono: (context: { readonly env: unknown }, next: () => Promise<void>) => Promise<Response | undefined>;
  /** An endpoint of its own, where every request is a decoy. */
  readonly handler: (request: IncomingMessage, response: ServerResponse) => void;
}

export interface ChaffSchedule {
  /** The mean pause before a request. */
  readonly meanMs: number;
  /** How many decoys to send. Default: until `signal` aborts. */
  readonly count?: number;
  readonly signal?: AbortSignal;
  /** A decoy that fails is otherwise ignored. */
  readonly onError?: (error: unknown) => void;
}

const HOOKS = ['detector', 'responder', 'onExposed'] as const;

/** One for each set of replies that should look alike. Throws EINVAL for an option that is unknown or out of range. */
export function createChaff(options: ChaffOptions = {}): Chaff {
  checkOptions(options, [...HOOKS, 'status', 'history', 'minBytes', 'minDelayMs', 'maxDelayMs']);
  for (const name of HOOKS) if (options[name] !== undefined) checkFunction(options[name], name);
  const { middleware, handler, intercept } = failingAs('EINVAL', () => server.createChaff(options));
  return {
    middleware,
    handler,
    async hono({ env }, next) {
      const { incoming, outgoing } = Object(env);
      if (!(outgoing instanceof ServerResponse)) {
        throw libraryError('EINVAL', 'chaff needs Hono on @hono/node-server, over HTTP/1.1');
      }
      if (intercept(incoming, outgoing)) return new Response(null);
      await next();
      return undefined;
    },
  };
}

/** `wrap` puts the padding, once, into a shape of the caller's. Default: `{"padding": …}`. */
export const jsonResponder: (wrap?: (padding: string) => unknown) => ChaffResponder = responders.jsonResponder;

/** Random characters, as `text/plain`. */
export const plainResponder: ChaffResponder = responders.plainResponder;

/** A `send` that cannot be called would pass for decoys that fail, and those are ignored. */
function checkSchedule(send: unknown, schedule: ChaffSchedule, needsCount: boolean): void {
  checkFunction(send, 'send');
  checkOptions(schedule, ['meanMs', 'count', 'signal', 'onError']);
  const { meanMs, count, signal, onError } = schedule;
  checkSignal(signal);
  if (onError !== undefined) checkFunction(onError, 'onError');
  if (!Number.isFinite(meanMs) || meanMs <= 0) throw libraryError('EINVAL', 'meanMs must be a number above 0');
  if (count === undefined ? needsCount : !Number.isInteger(count) || count < 0) {
    throw libraryError('EINVAL', 'count must be a whole number, 0 or more');
  }
}

/** Calls `send` after random pauses, one call at a time. Resolves after `count` of them, or once `signal` aborts. */
export async function sendChaff(send: () => Promise<unknown>, schedule: ChaffSchedule): Promise<void> {
  checkSchedule(send, schedule, false);
  return client.sendChaff(send, schedule);
}

/** Runs `real` at a random place among `count` decoys, and settles as it did once all are sent. */
export async function amongChaff<T>(
  real: () => Promise<T>,
  send: () => Promise<unknown>,
  schedule: ChaffSchedule & { readonly count: number },
): Promise<T> {
  checkFunction(real, 'real');
  checkSchedule(send, schedule, true);
  return client.amongChaff(real, send, schedule);
}

/** `fields` and a `padding` field, as JSON of exactly `bytes` bytes. Throws EINVAL if they do not fit. */
export function padJson(fields: object, bytes: number): string {
  return failingAs('EINVAL', () => client.padJson(fields, bytes));
}

// The routes of the management port, and their description. Whoever calls `adminApp` has checked the secret.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { OpenAPIHono } from '@hono/zod-openapi';
import type { Context } from 'hono';
import { cors } from 'hono/cors';
import type { Monitor } from '../monitor.ts';
import type { Operator } from '../operator.ts';
import { PANEL_HEADERS, panelAsset } from '../panel.ts';
import { withJsonBody } from './bodies.ts';
import { addInviteRoutes, helperApp } from './invites.ts';
import { addKeyRoutes } from './keys.ts';
import { addNodeRoutes } from './nodes.ts';
import { NOT_FOUND } from './not-found.ts';
import { addOutlineKeyRoutes } from './outline-keys.ts';
import { addOutlineMetricsRoutes } from './outline-metrics.ts';
import { addOutlineServerRoutes } from './outline-server.ts';
import { answerError, refuseInvalid } from './replies.ts';
import { addSettingsRoutes } from './settings.ts';
import { addStatusRoutes } from './status.ts';

/** A helper's body is read before its API key is checked, so anybody can send one. */
const MAX_BODY_BYTES = { admin: 1024 * 1024, helper: 128 * 1024 };
const METHODS = ['GET', 'POST', 'PUT', 'PATCH', 'DELETE'];

const ABOUT = {
  openapi: '3.1.0',
  info: {
    title: 'winnow management API',
    version: '1',
    description: "Outline's management API and winnow's additions. The secret in apiUrl is the only credential.",
  },
  servers: [
    {
      url: 'https://{address}/{secret}',
      description: 'The apiUrl in access.txt.',
      variables: { address: { default: '127.0.0.1:8081' }, secret: { default: 'SECRET' } },
    },
  ],
};

interface Parts {
  readonly operator: Operator;
  readonly monitor: Monitor;
  /** The secret prefix with its leading slash, for redirects. Routes never see it. */
  readonly base: string;
}

type Handler = (request: IncomingMessage, response: ServerResponse) => Promise<void>;
export type Handlers = Readonly<Record<'admin' | 'helper', Handler>>;

function addPanelRoutes(app: OpenAPIHono, base: string): void {
  async function serveFile(c: Context, name: string): Promise<Response> {
    const asset = await panelAsset(name);
    return asset ? c.body(asset.body, 200, { ...PANEL_HEADERS, 'Content-Type': asset.type }) : c.notFound();
  }
  const toPanel = (c: Context): Response => c.redirect(`${base}/panel/`);
  app.get('/', toPanel);
  // The page names its files relative to itself, so it needs the last slash.
  app.get('/panel', (c) => (new URL(c.req.url).pathname.endsWith('/') ? serveFile(c, 'index.html') : toPanel(c)));
  app.get('/panel/:name', (c) => serveFile(c, c.req.param('name')));
}

function answerUnrouted(app: OpenAPIHono, c: Context): Response {
  const allowed = METHODS.filter((method) =>
    app.router.match(method, c.req.path)[0].some(([[, route]]) => route.method === method),
  );
  const asked = c.req.method === 'HEAD' ? 'GET' : c.req.method;
  if (allowed.length === 0 || allowed.includes(asked)) return c.json(NOT_FOUND, 404);
  return c.json({ code: 'MethodNotAllowed', message: `${asked} is not allowed` }, 405, { Allow: allowed.join(', ') });
}

export function adminApp({ operator, monitor, base }: Parts): OpenAPIHono {
  const app = new OpenAPIHono({ strict: false, defaultHook: refuseInvalid });
  // Any origin, as with Outline. No cookie is involved, so a page can do nothing without the secret.
  app.use(cors({ allowMethods: METHODS }), (c, next) => {
    c.header('Cache-Control', 'no-store');
    c.header('X-Content-Type-Options', 'nosniff');
    return next();
  });
  addOutlineServerRoutes(app, operator, base);
  addOutlineKeyRoutes(app, operator);
  addOutlineMetricsRoutes(app, operator, monitor);
  addStatusRoutes(app, operator, monitor);
  addKeyRoutes(app, operator);
  addSettingsRoutes(app, operator);
  addInviteRoutes(app, operator);
  addNodeRoutes(app, operator);
  addPanelRoutes(app, base);
  app.get('/openapi.json', (c) => c.json(app.getOpenAPI31Document(ABOUT)));
  app.notFound((c) => answerUnrouted(app, c));
  app.onError((error, c) => answerError(error, c, operator.log));
  return app;
}

function handlerOf(app: OpenAPIHono, mostBytes: number): Handler {
  return getRequestListener(
    async (request, env) => {
      const read = await withJsonBody(request, mostBytes);
      return read instanceof Response ? read : app.fetch(read, env);
    },
    { overrideGlobalObjects: false },
  );
}

export function createHandlers(parts: Parts): Handlers {
  const helper = helperApp(parts.operator);
  helper.notFound((c) => c.json(NOT_FOUND, 404));
  helper.onError((error, c) => answerError(error, c, parts.operator.log));
  return { admin: handlerOf(adminApp(parts), MAX_BODY_BYTES.admin), helper: handlerOf(helper, MAX_BODY_BYTES.helper) };
}

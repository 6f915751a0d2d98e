// Who answers which path of the public endpoint. Each part loads when it is first asked for.

import type { IncomingMessage, ServerResponse } from 'node:http';
import { DESCRIPTORS_FOR_LIBRARIES, importLater } from '../../base/later.ts';
import type { Operator } from '../operator.ts';
import { PANEL_HEADERS, panelAsset } from '../panel.ts';
import { answerDynamicKey } from './dynamic-keys.ts';

export type Routes = (request: IncomingMessage, response: ServerResponse) => Promise<void>;

const HELPER_PATH = /^\/api\/(issue|batch-issue|checkcodestatus|expirecode)$/;
/** The panel's own files name the product, and are not for strangers. */
const PAGE_PATH = /^\/invite(?:\/(invite[\w.-]*))?$/;

function loading(load: () => Promise<Routes>): Routes {
  const loaded = importLater(load, DESCRIPTORS_FOR_LIBRARIES);
  return async (request, response) => (await loaded())(request, response);
}

async function answerPage(path: string, response: ServerResponse): Promise<boolean> {
  const match = PAGE_PATH.exec(path);
  const asset = match && (await panelAsset(match[1] ?? 'invite.html'));
  if (!asset) return false;
  response.writeHead(200, { ...PANEL_HEADERS, 'Content-Type': asset.type, 'Content-Length': asset.body.length });
  response.end(asset.body);
  return true;
}

export function createRoutes(operator: Operator): Routes {
  const verify = loading(async () => (await import('./verify.ts')).createVerify(operator));
  const helpers = loading(async () => {
    const [{ getRequestListener }, { helperApp }] = await Promise.all([
      import('@hono/node-server'),
      import('../api/invites.ts'),
    ]);
    return getRequestListener(helperApp(operator).fetch, { overrideGlobalObjects: false });
  });

  return async (request, response) => {
    const { method, url = '', headers } = request;
    const [path = ''] = url.split('?');
    if (method === 'POST' && path === '/api/verify') return verify(request, response);
    if (method === 'POST' && HELPER_PATH.test(path) && headers['x-api-key']) return helpers(request, response);
    if ((method === 'GET' || method === 'HEAD') && (await answerPage(path, response))) return;
    if (await answerDynamicKey(operator, request, response)) return;
    response.writeHead(404, { 'Content-Type': 'text/plain', Connection: 'close' }).end('Not Found\n');
  };
}

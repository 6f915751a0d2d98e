import { expect, onTestFinished } from 'vitest';
import { makeSelfSigned } from '../../src/carriers/tls/self-signed.ts';
import { adminApp } from '../../src/operator/api/app.ts';
import { openAdmin } from '../../src/operator/api/listener.ts';
import { createMonitor } from '../../src/operator/monitor.ts';
import { offlineOperator } from '../../src/operator/offline.ts';
import { adminClient } from '../helpers/admin.ts';
import { startServer } from '../helpers/engine.ts';
import { memoryLog, tempFolder } from '../helpers/net.ts';
import { tempStore } from '../helpers/store.ts';

export const NODE = { id: 'node', seenAt: 0, revision: 0, host: 'vpn.test', port: 8388, stopped: true };
export const FREE_PORT = 9000;
export const BUSY_PORT = 9001;
export const KEY = { id: '0', method: 'chacha20-ietf-poly1305', password: 'the password of key zero' };

const certificate = await makeSelfSigned(['127.0.0.1']);

/** Fails unless the OpenAPI document lists the reply's status, and its schema takes the body with nothing left over. */
function expectDescribed(app, method, path, { status, body }) {
  const bare = path.split('?')[0];
  const routes = app.openAPIRegistry.definitions.flatMap(({ route }) => route ?? []);
  const route = routes.find(
    (each) => each.method === method && new RegExp(`^${each.path.replace(/{\w+}/g, '[^/]+')}$`).test(bare),
  );
  const described = route?.responses[status] ?? route?.responses.default;
  expect(described, `${method} ${path} gave ${status} ${JSON.stringify(body)}`).toBeDefined();
  expect(described.content?.['application/json']?.schema.parse(body)).toEqual(body);
}

/** The API on a real store. `api` checks each reply against the document, and `raw` does not. */
export async function startAdmin() {
  const folder = tempFolder();
  const [store, log] = [await tempStore(folder), memoryLog()];
  await store.reportNode(NODE);
  const operator = { ...offlineOperator(store, log), canServe: async (port) => port !== BUSY_PORT };
  const engine = await startServer([KEY]);
  const monitor = createMonitor(engine);
  const options = { listen: { host: '127.0.0.1', port: 0 }, certificate, operator, monitor, folder };
  const admin = await openAdmin(options);
  onTestFinished(() => admin.close().finally(monitor.close));

  const app = adminApp({ operator, monitor, base: '' });
  const raw = adminClient(admin);
  const checked = (method) => async (path, body?, headers?) => {
    const reply = await raw[method](path, body, headers);
    expectDescribed(app, method, path, reply);
    return reply;
  };
  const api = Object.fromEntries(['get', 'post', 'put', 'patch', 'delete'].map((method) => [method, checked(method)]));
  return { admin, api, raw, app, store, log, engine, folder, options };
}

import { OpenAPIHono } from '@hono/zod-openapi';
import { onTestFinished } from 'vitest';
import { certSha256 } from '../../src/carriers/tls/live-certificate.ts';
import { addInviteRoutes } from '../../src/operator/api/invites.ts';
import { offlineOperator } from '../../src/operator/offline.ts';
import { openPublic } from '../../src/operator/public/listener.ts';
import { pinnedRequest } from '../helpers/admin.ts';
import { memoryLog, tempFolder } from '../helpers/net.ts';
import { tempStore } from '../helpers/store.ts';
import { certificate } from '../helpers/tls.ts';

export function newPems() {
  const { cert, key } = certificate().pems;
  return { cert: cert.toString(), key: key.toString() };
}

export const longCode = ({ link }) => new URLSearchParams(new URL(link).hash.slice(1)).get('code');

/** The public listener on a real socket, and the operator's calls beside it. */
export async function endpoint({ isTrusted = false } = {}) {
  const [folder, log, listeners] = [tempFolder(), memoryLog(), new Set<() => void>()];
  const store = await tempStore(folder);
  const operator = offlineOperator(store, log);
  const live = {
    current: newPems(),
    isTrusted,
    onChange(listener) {
      listeners.add(listener);
      return () => listeners.delete(listener);
    },
    close() {},
  };
  const listener = await openPublic({ listen: { host: '127.0.0.1', port: 0 }, certificate: live, operator });
  onTestFinished(() => listener.close());
  const [url, pin] = [`https://127.0.0.1:${listener.address.port}`, certSha256(live.current.cert)];
  const node = { id: 'a', seenAt: 0, revision: 0, host: '127.0.0.1', port: 8388 };
  await store.reportNode({ ...node, inviteUrl: url, isTrusted, certSha256: pin });

  const app = new OpenAPIHono();
  addInviteRoutes(app, operator);
  async function admin(path, body?, method = body ? 'POST' : 'GET') {
    const headers = { 'content-type': 'application/json' };
    const response = await app.request(`/api/${path}`, { method, headers, body: JSON.stringify(body) });
    return { status: response.status, body: await response.json().catch(() => undefined) };
  }
  const post = (path, body, headers = {}) =>
    pinnedRequest(`${url}/api/${path}`, pin, { method: 'POST', body, headers });
  return {
    ...{ folder, log, store, operator, url, pin, admin, post },
    issue: async (order = {}) => (await admin('issue', order)).body,
    verify: (code, headers?) => post('verify', { code }, headers),
    renew(pems) {
      live.current = pems;
      for (const each of listeners) each();
    },
  };
}

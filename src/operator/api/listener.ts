// The management port. The secret is checked here, before any routing, and the routes load on first use.
import { createHash, timingSafeEqual } from 'node:crypto';
import { rename, rm, writeFile } from 'node:fs/promises';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { join } from 'node:path';
import { messageOf } from '../../base/errors.ts';
import { DESCRIPTORS_FOR_LIBRARIES, importLater } from '../../base/later.ts';
import { certSha256 } from '../../carriers/tls/live-certificate.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { isUnspecified } from '../../net/ip.ts';
import { openHttpsPort } from '../https-port.ts';
import type { Monitor } from '../monitor.ts';
import type { Operator } from '../operator.ts';
import type { Handlers } from './app.ts';
import { NOT_FOUND } from './not-found.ts';

/** Connections that have not shown the secret. */
const MAX_STRANGERS = 256;

export interface AdminOptions {
  readonly listen: Address;
  readonly certificate: { readonly cert: string; readonly key: string };
  readonly operator: Operator;
  readonly monitor: Monitor;
  /** Where access.txt goes. */
  readonly folder: string;
}

export interface Admin {
  readonly address: Address;
  readonly apiUrl: string;
  readonly panelUrl: string;
  readonly certSha256: string;
  close(): Promise<void>;
}

const loadApp = importLater(() => import('./app.ts'), DESCRIPTORS_FOR_LIBRARIES);

const digest = (text: string): Buffer => createHash('sha256').update(text).digest();

/** What follows `base` in `url`, or nothing. The time taken does not depend on how much of it matches. */
function after(base: string, url: string): string | undefined {
  const rest = url.slice(base.length);
  if (!timingSafeEqual(digest(url.slice(0, base.length)), digest(base)) || /^[^/?]/.test(rest)) return undefined;
  // Outline forgives doubled slashes, as from an apiUrl saved with one at its end.
  return `/${rest}`.replace(/^[^?]*/, (path) => path.replace(/\/+/g, '/'));
}

/** As Outline's installer writes it. */
async function writeAccessFile(folder: string, admin: Admin): Promise<void> {
  const path = join(folder, 'access.txt');
  const draft = `${path}.new`;
  await rm(draft, { force: true });
  await writeFile(draft, `certSha256:${admin.certSha256}\napiUrl:${admin.apiUrl}\n`, { flag: 'wx', mode: 0o600 });
  await rename(draft, path);
}

/** Rejects with the system's error, such as EADDRINUSE, if it cannot listen. */
export async function openAdmin({ listen, certificate, operator, monitor, folder }: AdminOptions): Promise<Admin> {
  const base = `/${(await operator.store.settings()).apiPrefix}`;
  let handlers: Handlers | undefined;

  async function answer(request: IncomingMessage, response: ServerResponse, trust: () => void): Promise<void> {
    const path = after(base, request.url ?? '');
    if (path === undefined && request.headers['x-api-key'] === undefined) {
      response.writeHead(404, { 'Content-Type': 'application/json', Connection: 'close' });
      return void response.end(JSON.stringify(NOT_FOUND));
    }
    if (path !== undefined) {
      trust();
      request.url = path;
    }
    const { createHandlers } = await loadApp();
    handlers ??= createHandlers({ operator, monitor, base });
    await handlers[path === undefined ? 'helper' : 'admin'](request, response);
  }

  const { address, close } = await openHttpsPort({
    listen,
    certificate: { cert: certificate.cert, key: certificate.key },
    maxStrangers: MAX_STRANGERS,
    answer,
    onError: (error) => operator.log.error('the management API failed', { cause: messageOf(error) }),
  });
  try {
    const host = isUnspecified(address.host) ? (await operator.node()).host : address.host;
    const apiUrl = `https://${formatAddress({ host, port: address.port })}${base}`;
    const admin = { address, apiUrl, panelUrl: `${apiUrl}/panel/`, certSha256: certSha256(certificate.cert), close };
    await writeAccessFile(folder, admin).catch((error) =>
      operator.log.warn('cannot write access.txt, so it may be out of date', { cause: messageOf(error) }),
    );
    return admin;
  } catch (error) {
    await close();
    throw error;
  }
}

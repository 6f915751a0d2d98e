// The management port. The secret is checked here, before any routing, and the routes load on first use.
import { createHash, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { rename, rm, writeFile } from 'node:fs/promises';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createServer, type Server } from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import { join } from 'node:path';
import { messageOf } from '../../base/errors.ts';
import { certSha256 } from '../../carriers/tls/live-certificate.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { canonicalHost, isUnspecified } from '../../net/ip.ts';
import type { Monitor } from '../monitor.ts';
import type { Operator } from '../operator.ts';
import type { Handlers } from './app.ts';
import { NOT_FOUND } from './not-found.ts';

const MAX_CONNECTIONS = 1024;
/** Connections that have not shown the secret. The oldest gives way, so that they cannot lock the operator out. */
const MAX_STRANGERS = 256;
const IDLE_MS = 120_000;
const BOUNDS = {
  maxHeaderSize: 16 * 1024,
  handshakeTimeout: 30_000,
  headersTimeout: 30_000,
  requestTimeout: 60_000,
  keepAliveTimeout: 30_000,
};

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

const digest = (text: string): Buffer => createHash('sha256').update(text).digest();

/** What follows `base` in `url`, or nothing. The time taken does not depend on how much of it matches. */
function after(base: string, url: string): string | undefined {
  const rest = url.slice(base.length);
  if (!timingSafeEqual(digest(url.slice(0, base.length)), digest(base)) || /^[^/?]/.test(rest)) return undefined;
  // Outline forgives doubled slashes, as from an apiUrl saved with one at its end.
  return `/${rest}`.replace(/^[^?]*/, (path) => path.replace(/\/+/g, '/'));
}

function trackConnections(server: Server): { trust(socket: Socket): void; destroyAll(): void } {
  const all = new Set<Socket>();
  // By address, which is all that a TLS socket shares with the one below it.
  const strangers = new Map<string, Socket>();
  const nameOf = (socket: Socket): string => `${socket.remoteAddress} ${socket.remotePort}`;
  server.maxConnections = MAX_CONNECTIONS;
  server.on('connection', (socket: Socket) => {
    const name = nameOf(socket);
    all.add(socket);
    strangers.set(name, socket);
    socket.on('close', () => {
      all.delete(socket);
      if (strangers.get(name) === socket) strangers.delete(name);
    });
    for (const [oldestName, oldest] of strangers) {
      if (strangers.size <= MAX_STRANGERS) break;
      strangers.delete(oldestName);
      oldest.destroy();
    }
  });
  return {
    trust: (socket) => void strangers.delete(nameOf(socket)),
    destroyAll() {
      for (const socket of all) socket.destroy();
    },
  };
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
  const server = createServer({ ...BOUNDS, cert: certificate.cert, key: certificate.key });
  const connections = trackConnections(server);
  let handlers: Promise<Handlers> | undefined;

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const path = after(base, request.url ?? '');
    if (path === undefined && request.headers['x-api-key'] === undefined) {
      response.writeHead(404, { 'Content-Type': 'application/json', Connection: 'close' });
      return void response.end(JSON.stringify(NOT_FOUND));
    }
    if (path !== undefined) {
      connections.trust(request.socket);
      request.url = path;
    }
    handlers ??= import('./app.ts').then(({ createHandlers }) => createHandlers({ operator, monitor, base }));
    await (await handlers)[path === undefined ? 'helper' : 'admin'](request, response);
  }

  server.timeout = IDLE_MS;
  server.on('request', (request, response) =>
    answer(request, response).catch((error) => {
      operator.log.error('the management API failed', { cause: messageOf(error) });
      response.destroy();
    }),
  );
  // Without a host Node takes every address, and does without IPv6 where there is none.
  await once(server.listen(listen.port, listen.host === '::' ? undefined : listen.host), 'listening');
  server.on('error', (error) => operator.log.warn('the management port lost a caller', { cause: messageOf(error) }));

  async function close(): Promise<void> {
    const closed = new Promise((resolve) => server.close(resolve));
    connections.destroyAll();
    await closed;
  }

  try {
    const bound = server.address() as AddressInfo;
    const address = { host: canonicalHost(bound.address), port: bound.port };
    const host = isUnspecified(address.host) ? (await operator.node()).host : address.host;
    const apiUrl = `https://${formatAddress({ host, port: address.port })}${base}`;
    const admin = { address, apiUrl, panelUrl: `${apiUrl}/panel/`, certSha256: certSha256(certificate.cert), close };
    await writeAccessFile(folder, admin);
    return admin;
  } catch (error) {
    await close();
    throw error;
  }
}

// The HTTPS endpoint that anybody may reach: invites and dynamic keys.
import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import https from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import { codeOf, messageOf, UsageError } from '../../base/errors.ts';
import { throttled } from '../../base/throttle.ts';
import type { LiveCertificate } from '../../carriers/tls/live-certificate.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { networkOf } from '../../net/ip.ts';
import { purgeOldInvites } from '../invites/purge.ts';
import type { Operator } from '../operator.ts';
import type { Routes } from './routes.ts';

const MOST_CONNECTIONS = 1024;
const MOST_FROM_ONE_NETWORK = 128;
const MOST_REQUESTS_A_CONNECTION = 100;
const IDLE_MS = 60_000;
const PURGE_MS = 3600_000;
const BOUNDS = {
  handshakeTimeout: 15_000,
  headersTimeout: 15_000,
  requestTimeout: 30_000,
  connectionsCheckingInterval: 5000,
  maxHeaderSize: 16_384,
};

export interface PublicOptions {
  readonly listen: Address;
  readonly certificate: LiveCertificate;
  readonly operator: Operator;
}

/** Keeps one network from taking every place. Returns how to end all connections, those in a handshake too. */
function trackConnections(server: https.Server): () => void {
  const byNetwork = new Map<string, Set<Socket>>();
  server.on('connection', (socket: Socket) => {
    const network = networkOf(socket.remoteAddress ?? '');
    const sockets = byNetwork.get(network) ?? new Set();
    if (sockets.size >= MOST_FROM_ONE_NETWORK) return void socket.destroy();
    byNetwork.set(network, sockets.add(socket));
    socket.once('close', () => {
      sockets.delete(socket);
      if (sockets.size === 0) byNetwork.delete(network);
    });
  });
  return () => {
    for (const sockets of byNetwork.values()) for (const socket of sockets) socket.destroy();
  };
}

async function bind(server: https.Server, listen: Address): Promise<void> {
  try {
    // Without a host, Node takes `::`, or `0.0.0.0` on a machine that has no IPv6.
    await once(server.listen(listen.port, listen.host === '::' ? undefined : listen.host), 'listening');
  } catch (error) {
    const reason = codeOf(error) === 'EADDRINUSE' ? 'the port is in use' : messageOf(error);
    throw new UsageError(`--invites: cannot listen on ${formatAddress(listen)}: ${reason}`);
  }
}

export async function openPublic(options: PublicOptions): Promise<{ address: Address; close(): Promise<void> }> {
  const { listen, certificate, operator } = options;
  const warn = throttled(operator.log.warn);
  const complain = (error: unknown): void => warn('the public endpoint met an error', { error: messageOf(error) });
  let routes: Promise<Routes> | undefined;

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    try {
      routes ??= import('./routes.ts').then(({ createRoutes }) => createRoutes(operator));
      await (await routes)(request, response);
    } catch (error) {
      complain(error);
      if (response.headersSent) response.destroy();
      else response.writeHead(500).end();
    }
  }

  const server = https.createServer({ ...certificate.current, ...BOUNDS }, answer).setTimeout(IDLE_MS);
  server.maxConnections = MOST_CONNECTIONS;
  server.maxRequestsPerSocket = MOST_REQUESTS_A_CONNECTION;
  const endConnections = trackConnections(server);
  await bind(server, listen);
  server.on('error', complain);

  const renew = (): void => server.setSecureContext(certificate.current);
  const unfollow = certificate.onChange(renew);
  // It may have changed while the port was being bound.
  renew();
  const purging = setInterval(() => purgeOldInvites(operator.store).catch(complain), PURGE_MS).unref();
  const { address: host, port } = server.address() as AddressInfo;
  return {
    address: { host, port },
    async close() {
      unfollow();
      clearInterval(purging);
      const closed = new Promise((resolve) => server.close(resolve));
      endConnections();
      await closed;
    },
  };
}

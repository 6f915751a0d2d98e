// How the management port and the public endpoint listen, and what they bear from callers.
import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createServer } from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import type { SecureContextOptions } from 'node:tls';
import type { Address } from '../net/address.ts';
import { canonicalHost, networkOf } from '../net/ip.ts';

const MAX_CONNECTIONS = 1024;
const MAX_HEAD_BYTES = 16 * 1024;
/** For the TLS handshake, for a head, and between requests. A whole request gets twice that, and silence four times. */
const PATIENCE_MS = 30_000;

export interface HttpsPortOptions {
  readonly listen: Address;
  readonly certificate: SecureContextOptions;
  /** Connections that have not been trusted. */
  readonly maxStrangers?: number;
  readonly patienceMs?: number;
  /** `trust` keeps the request's connection from ever giving way to another. */
  answer(request: IncomingMessage, response: ServerResponse, trust: () => void): Promise<void>;
  onError(error: unknown): void;
}

export interface HttpsPort {
  readonly address: Address;
  setCertificate(certificate: SecureContextOptions): void;
  /** Ends every connection, those in a handshake too. */
  close(): Promise<void>;
}

/** All that a TLS socket shares with the one below it. */
const nameOf = (socket: Socket): string => `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;

/** A full port refuses nobody: the network with most strangers loses its oldest, so that none can lock the others out. */
class Callers {
  private readonly maxStrangers: number;
  private readonly all = new Set<Socket>();
  /** By network and name, the oldest first. No network is empty. */
  private readonly strangers = new Map<string, Map<string, Socket>>();
  private strangerCount = 0;

  constructor(maxStrangers: number) {
    this.maxStrangers = maxStrangers;
  }

  enter(socket: Socket): void {
    if (!socket.remoteAddress) return void socket.destroy();
    const [network, name] = [networkOf(canonicalHost(socket.remoteAddress)), nameOf(socket)];
    // An earlier connection between the same ports is over, though its close may not have been seen.
    this.drop(network, name);
    this.all.add(socket);
    this.strangers.set(network, (this.strangers.get(network) ?? new Map()).set(name, socket));
    this.strangerCount++;
    socket.once('close', () => {
      this.all.delete(socket);
      if (this.strangers.get(network)?.get(name) === socket) this.takeStranger(network, name);
    });
    if (this.strangerCount <= this.maxStrangers && this.all.size <= MAX_CONNECTIONS) return;
    const [fullest, own] = [...this.strangers].reduce((most, each) => (each[1].size > most[1].size ? each : most));
    this.drop(fullest, own.keys().next().value as string);
  }

  trust(socket: Socket): void {
    if (socket.remoteAddress) this.takeStranger(networkOf(canonicalHost(socket.remoteAddress)), nameOf(socket));
  }

  destroyAll(): void {
    for (const socket of this.all) socket.destroy();
  }

  private drop(network: string, name: string): void {
    const socket = this.takeStranger(network, name);
    if (socket) this.all.delete(socket.destroy());
  }

  private takeStranger(network: string, name: string): Socket | undefined {
    const own = this.strangers.get(network);
    const socket = own?.get(name);
    if (own?.delete(name)) this.strangerCount--;
    if (own?.size === 0) this.strangers.delete(network);
    return socket;
  }
}

/** Rejects with the system's error, such as EADDRINUSE, if it cannot listen. */
export async function openHttpsPort(options: HttpsPortOptions): Promise<HttpsPort> {
  const { listen, certificate, maxStrangers = MAX_CONNECTIONS, patienceMs = PATIENCE_MS, answer, onError } = options;
  const callers = new Callers(maxStrangers);
  const server = createServer({
    ...certificate,
    maxHeaderSize: MAX_HEAD_BYTES,
    handshakeTimeout: patienceMs,
    headersTimeout: patienceMs,
    keepAliveTimeout: patienceMs,
    requestTimeout: 2 * patienceMs,
    connectionsCheckingInterval: Math.ceil(patienceMs / 6),
  }).setTimeout(4 * patienceMs);
  server.on('connection', (socket: Socket) => callers.enter(socket));
  server.on('request', (request, response) =>
    answer(request, response, () => callers.trust(request.socket)).catch((error) => {
      onError(error);
      if (response.headersSent) response.destroy();
      else response.writeHead(500).end();
    }),
  );
  // Without a host, Node takes `::`, or `0.0.0.0` on a machine that has no IPv6.
  await once(server.listen(listen.port, listen.host === '::' ? undefined : listen.host), 'listening');
  server.on('error', onError);
  const { address: host, port } = server.address() as AddressInfo;
  return {
    address: { host: canonicalHost(host), port },
    setCertificate: (next) => server.setSecureContext(next),
    async close() {
      const closed = new Promise((resolve) => server.close(resolve));
      callers.destroyAll();
      await closed;
    },
  };
}

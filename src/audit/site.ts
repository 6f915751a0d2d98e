// The synthetic site. It answers `GET /N` with N bytes, over TLS and without.
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import type { Pems } from '../carriers/tls/pems.ts';

export const LOOPBACK = '127.0.0.1';
const BODY = Buffer.alloc(2 ** 20);

/** Where the site is reached, with TLS and without. */
export interface Ports {
  readonly tls: number;
  readonly plain: number;
}

const answer: http.RequestListener = ({ url = '' }, response) => {
  response.end(BODY.subarray(0, Number(url.slice(1)) || 0));
};

export async function startSite(pems: Pems): Promise<Ports & { close(): void }> {
  const servers = [https.createServer(pems, answer), http.createServer(answer)];
  await Promise.all(servers.map((server) => once(server.listen(0, LOOPBACK), 'listening')));
  const [tls = 0, plain = 0] = servers.map((server) => (server.address() as AddressInfo).port);
  return {
    tls,
    plain,
    close() {
      for (const server of servers) server.close().closeAllConnections();
    },
  };
}

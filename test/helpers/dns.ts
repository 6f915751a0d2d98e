// A name server on loopback, and a resolver that knows no other.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { join } from 'node:path';
import tls from 'node:tls';
import packet from 'dns-packet';
import { onTestFinished } from 'vitest';
import { framed } from '../../src/routing/dns/messages.ts';
import { createSystemResolver } from '../../src/routing/dns/system.ts';
import { listening, tempFolder, udpPeer, watch } from './net.ts';
import { certificate } from './tls.ts';

export const SERVFAIL = 2;
export const NXDOMAIN = 3;

export const addressRecord = (name, data, ttl = 300) => ({ name, type: data.includes(':') ? 'AAAA' : 'A', data, ttl });
export const aliasRecord = (name, data, ttl = 300) => ({ name, type: 'CNAME', data, ttl });
export const soaRecord = (minimum) => ({
  name: 'test',
  type: 'SOA',
  ttl: 86_400,
  data: { mname: 'a', rname: 'b', minimum },
});

/** Answers from `{name: [address, ...]}`. */
export const zone =
  (names, ttl?) =>
  ({ name, type }) =>
    names[name]
      ? { answers: names[name].map((host) => addressRecord(name, host, ttl)).filter((record) => record.type === type) }
      : { flags: NXDOMAIN };

export const replyTo = ({ id, name, type }, fields) =>
  packet.encode({ type: 'response', id, questions: [{ name, type }], ...fields });

async function portForBoth(onConnection) {
  for (let tries = 0; tries < 20; tries++) {
    const udp = await udpPeer();
    const tcp = net.createServer(onConnection);
    onTestFinished(() => void tcp.close());
    if (await once(tcp.listen(udp.port, udp.host), 'listening').catch(() => false)) return udp;
  }
  throw new Error('no port is free for both UDP and TCP');
}

/**
 * Serves UDP and TCP, or else `kind`: tls, h2 or http/1.1. `answer({id, name, type, tcp, from, socket, message})` gives a
 * reply's fields as dns-packet takes them, or its bytes, or nothing for silence, or a promise of any of these.
 * `queries` holds what was asked, and `entry` is the server as a config names it.
 */
export async function nameServer(answer, kind = 'udp') {
  const queries = [];
  let open = true;
  onTestFinished(() => {
    open = false;
  });
  async function serve(bytes, details, send) {
    const message = packet.decode(bytes);
    const [{ name, type }] = message.questions;
    const query = { id: message.id, name, type, message, ...details };
    queries.push(query);
    const reply = await answer(query);
    if (reply && open) send(Buffer.isBuffer(reply) ? reply : replyTo(query, reply));
  }
  async function onConnection(socket) {
    const client = watch(socket);
    const next = async () => client.read((await client.read(2)).readUInt16BE());
    for (let bytes = await next().catch(() => {}); bytes; bytes = await next().catch(() => {})) {
      serve(bytes, { tcp: true, socket }, (reply) => socket.write(framed(reply)));
    }
  }
  async function onRequest(request, response) {
    const { url, headers, stream, httpVersion } = request;
    if (url !== '/dns-query' || headers['content-type'] !== 'application/dns-message') response.writeHead(404).end();
    else {
      const details = { tcp: true, socket: stream?.session ?? request.socket, httpVersion };
      serve(Buffer.concat(await request.toArray()), details, (reply) => response.end(reply));
    }
  }

  if (kind === 'udp' || kind === 'tcp') {
    const udp = await portForBoth(onConnection);
    udp.socket.on('message', (bytes, { address, port }) => {
      const from = { host: address, port };
      serve(bytes, { tcp: false, from }, (reply) => udp.send(reply, from));
    });
    return {
      host: udp.host,
      port: udp.port,
      queries,
      send: udp.send,
      entry: { url: `${kind}://${udp.host}:${udp.port}` },
    };
  }
  const { cert, pems } = certificate();
  const create = { tls: tls.createServer, h2: http2.createSecureServer, 'http/1.1': https.createServer }[kind];
  const { host, port } = await listening(create(pems, kind === 'tls' ? onConnection : onRequest));
  return { host, port, queries, entry: { url: `${kind === 'tls' ? 'tls' : 'https'}://${host}:${port}`, ca: cert } };
}

/** The system resolver on a hosts file of its own and on `servers`, a list that may change. */
export function resolverFor(servers, hosts = '') {
  const hostsFile = join(tempFolder(), 'hosts');
  writeFileSync(hostsFile, hosts);
  const nameServers = () => servers.map(({ host, port }) => `${host}:${port}`);
  const resolver = createSystemResolver({ hostsFile, nameServers });
  onTestFinished(() => resolver.close());
  return Object.assign(resolver, { hostsFile });
}

// A name server on loopback, and a resolver that knows no other.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import packet from 'dns-packet';
import { onTestFinished } from 'vitest';
import { createSystemResolver } from '../../src/routing/dns/system.ts';
import { tempFolder, udpPeer, watch } from './net.ts';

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
 * Serves UDP and TCP. `answer({id, name, type, tcp, from})` gives a reply's fields as dns-packet takes them, or its
 * bytes, or nothing for silence, or a promise of any of these. `queries` holds what was asked.
 */
export async function nameServer(answer) {
  const queries = [];
  let open = true;
  async function serve(bytes, details, send) {
    const { id, questions } = packet.decode(bytes);
    const query = { id, name: questions[0].name, type: questions[0].type, ...details };
    queries.push(query);
    const reply = await answer(query);
    if (reply && open) send(Buffer.isBuffer(reply) ? reply : replyTo(query, reply));
  }
  const udp = await portForBoth(async (socket) => {
    const client = watch(socket);
    const bytes = await client.read((await client.read(2)).readUInt16BE());
    await serve(bytes, { tcp: true }, (reply) => {
      socket.write(Buffer.of(reply.length >> 8, reply.length & 0xff));
      socket.write(reply);
    });
  });
  udp.socket.on('message', (bytes, { address, port }) => {
    const from = { host: address, port };
    serve(bytes, { tcp: false, from }, (reply) => udp.send(reply, from));
  });
  onTestFinished(() => {
    open = false;
  });
  return { host: udp.host, port: udp.port, queries, send: udp.send };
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

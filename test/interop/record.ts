// `npm run record`: captures a peer's client talking to a peer's server. winnow takes no part.
import { mkdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { udpPeer } from '../helpers/net.ts';
import { datagramTurns, RECORDINGS, streamTurns, watchedServer } from '../helpers/recordings.ts';
import { socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { TARGET } from '../peers/process.ts';
import { clients, IDENTITY_METHODS, identityKeyFor, keyFor, METHODS, servers } from '../peers/shadowsocks.ts';
import { expectSameBytes, running, tcpTap } from './helpers.ts';

/** One recording of each edition has turns longer than a 2017 chunk. The others stay small. */
const LONG = ['libev-aes-256-gcm', 'rust-2022-blake3-aes-256-gcm'];

const recordingOf = (server, client, key, suffix = '') => ({
  name: `${server}-${key.method}${suffix}`,
  server,
  client,
  key,
});

const CASES = [
  ...METHODS.libev.map((method) => recordingOf('libev', 'libev', keyFor(method))),
  ...METHODS.rust.map((method) => recordingOf('rust', 'rust', keyFor(method))),
  ...IDENTITY_METHODS.map((method) => recordingOf('rust', 'rust', identityKeyFor(method), '-identity')),
  ...METHODS.outline.map((method) => recordingOf('outline', 'libev', keyFor(method))),
];

const encode = ({ up, down }) => ({
  up: up.map((bytes) => bytes.toString('base64')),
  down: down.map((bytes) => bytes.toString('base64')),
});

async function recordStream(server, startClient, size) {
  const tap = await tcpTap(server);
  const listener = await watchedServer(TARGET.ipv4);
  const target = { host: TARGET.name, port: listener.port };
  const app = await socks5Connect(await startClient(tap), target);
  for (const { request, reply } of streamTurns(size)) {
    app.write(request);
    const far = await listener.first;
    expectSameBytes(await far.read(request.length), request);
    far.write(reply);
    expectSameBytes(await app.read(reply.length), reply);
  }
  return { target, size, ...encode(tap.segments) };
}

async function recordDatagrams(server, startClient) {
  const [tap, far] = [await udpPeer(), await udpPeer(TARGET.ipv4)];
  const target = { host: far.host, port: far.port };
  const app = await socks5Associate(await startClient(tap));
  const datagrams = { up: [], down: [] };
  for (const { request, reply } of datagramTurns()) {
    app.send(request, target);
    const sealedRequest = await tap.next();
    tap.send(sealedRequest.bytes, server);
    const arrived = await far.next();
    expect(arrived.bytes).toEqual(request);
    far.send(reply, arrived);
    const sealedReply = await tap.next();
    tap.send(sealedReply.bytes, sealedRequest);
    expect(await app.next()).toEqual({ bytes: reply, ...target });
    datagrams.up.push(sealedRequest.bytes);
    datagrams.down.push(sealedReply.bytes);
  }
  return { target, ...encode(datagrams) };
}

test.each(CASES)('$name', async ({ name, server: serverName, client, key }) => {
  const server = await running(servers[serverName]([key]));
  const startClient = (tap) => running(clients[client](tap, key));
  const time = new Date().toISOString();
  const tcp = await recordStream(server, startClient, LONG.includes(name) ? 17_000 : 200);
  const udp = await recordDatagrams(server, startClient);
  mkdirSync(RECORDINGS, { recursive: true });
  const recording = { client, server: serverName, key, time, tcp, udp };
  writeFileSync(new URL(`${name}.json`, RECORDINGS), `${JSON.stringify(recording, null, 2)}\n`);
});

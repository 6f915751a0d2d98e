// `npm run record` with WINNOW_BROOK: captures Brook's client talking to Brook's server. winnow takes no part.
import { mkdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { udpPeer } from '../../helpers/net.ts';
import { datagramTurns, RECORDINGS, streamTurns, watchedServer } from '../../helpers/recordings.ts';
import { socks5Associate, socks5Connect } from '../../helpers/socks.ts';
import { BROOK, startBrook } from '../../peers/brook.ts';
import { run, TARGET } from '../../peers/process.ts';
import { expectSameBytes, running, tcpTap } from '../helpers.ts';

const FOLDER = new URL('brook/', RECORDINGS);
const PASSWORD = 'the password of a recording';
/** Longer than a frame. */
const SIZE = 2100;

const CASES = [
  { name: 'server', kind: 'server', options: {} },
  {
    name: 'server-hkdf-udpovertcp',
    kind: 'server',
    options: { clientHKDFInfo: 'up', serverHKDFInfo: 'down', udpovertcp: true },
  },
  { name: 'wsserver', kind: 'wsserver', options: {} },
  { name: 'wsserver-without', kind: 'wsserver', options: { withoutBrookProtocol: true } },
];

const encode = ({ up, down }) => ({
  up: up.map((bytes) => bytes.toString('base64')),
  down: down.map((bytes) => bytes.toString('base64')),
});

async function recordStream(server, startClient) {
  const [tap, listener] = [await tcpTap(server), await watchedServer(TARGET.ipv4)];
  const target = { host: TARGET.name, port: listener.port };
  const app = await socks5Connect(await startClient(tap), target);
  for (const { request, reply } of streamTurns(SIZE)) {
    app.write(request);
    const far = await listener.first;
    expectSameBytes(await far.read(request.length), request);
    far.write(reply);
    expectSameBytes(await app.read(reply.length), reply);
  }
  return { target, size: SIZE, ...encode(tap.segments) };
}

async function udpTap(server) {
  const tap = await udpPeer();
  const segments = { up: [], down: [] };
  tap.socket.on('message', (bytes, { port }) => {
    const isReply = port === server.port;
    segments[isReply ? 'down' : 'up'].push(bytes);
    tap.send(bytes, isReply ? tap.inbox[0] : server);
  });
  return { ...tap, segments };
}

async function recordDatagrams(server, startClient, inStream) {
  const [tap, far] = [await (inStream ? tcpTap : udpTap)(server), await udpPeer(TARGET.ipv4)];
  const target = { host: far.host, port: far.port };
  const app = await socks5Associate(await startClient(tap));
  for (const { request, reply } of datagramTurns()) {
    app.send(request, target);
    const arrived = await far.next();
    expect(arrived.bytes).toEqual(request);
    far.send(reply, arrived);
    expect((await app.next()).bytes).toEqual(reply);
  }
  return { target, inStream, ...encode(tap.segments) };
}

test.runIf(BROOK).each(CASES)('Brook: $name', async ({ name, kind, options }) => {
  const flags = (pattern) =>
    Object.entries(options).flatMap(([key, value]) => (pattern.test(key) ? `--${key}=${value}` : []));
  const server = await running(
    startBrook((at) => [...flags(/HKDF/), kind, '-l', at, '-p', PASSWORD, ...flags(/without/)], ['tcp']),
  );
  const linkTo = async ({ host, port }) => {
    const url = `${kind === 'wsserver' ? 'ws://' : ''}${host}:${port}`;
    return (await run(BROOK, ['link', '-s', url, '-p', PASSWORD, ...flags(/./)])).stdout.trim();
  };
  const startClient = async (tap) => {
    const link = await linkTo(tap);
    return running(startBrook((at) => [...flags(/HKDF/), 'connect', '--link', link, '--socks5', at]));
  };
  const recording = {
    version: (await run(BROOK, ['--version'])).stdout.trim(),
    link: await linkTo({ host: '127.0.0.1', port: 9999 }),
    time: new Date().toISOString(),
    tcp: await recordStream(server, startClient),
    udp: await recordDatagrams(server, startClient, kind === 'wsserver' || Boolean(options.udpovertcp)),
  };
  mkdirSync(FOLDER, { recursive: true });
  writeFileSync(new URL(`${name}.json`, FOLDER), `${JSON.stringify(recording, null, 2)}\n`);
});

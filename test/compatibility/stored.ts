// What the recorder of a stored set and its tests agree on.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, cpSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import tls from 'node:tls';
import dnsPacket from 'dns-packet';
import { expect } from 'vitest';
import { formatAddress, parseAddress } from '../../src/net/address.ts';
import { adminClient, pinnedRequest } from '../helpers/admin.ts';
import { serve, spawnCli, winnow } from '../helpers/cli.ts';
import { movableDate } from '../helpers/clock.ts';
import { startClient } from '../helpers/engine.ts';
import { seededBytes, tcpClient, tcpEcho, tempFolder, udpPeer } from '../helpers/net.ts';

/** The digest of each set, by the version that made it. Add to this, and never change an entry. */
export const SETS = {
  '0.1.0': '6a6ea8dba25a3a0e4bb8284503cd91a1b2d1f892603d2a8dd5a0432b15383943',
};

export const STORED = join(import.meta.dirname, 'stored');
export const PASSPHRASE = 'test-only passphrase';
const ANY = '127.0.0.1:0';

const filesIn = (folder) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => statSync(join(folder, name)).isFile())
    .sort();

export function digestOf(folder) {
  const sha256 = (data) => createHash('sha256').update(data).digest('hex');
  return sha256(
    filesIn(folder)
      .map((name) => `${sha256(readFileSync(join(folder, name)))}  ${name}\n`)
      .join(''),
  );
}

/** Sets the calendar of this process to `time`. Returns the `env` that does so for winnow's. */
export function travelTo(time) {
  const shift = time - Date.now();
  movableDate()(shift);
  return { CLOCK_SHIFT_MS: String(shift), NODE_OPTIONS: `--import=${new URL('clock.js', import.meta.url)}` };
}

/** A copy of a set, an hour after it was made: `{folder, facts, env}`. */
export function copyOf(version) {
  const folder = tempFolder();
  cpSync(join(STORED, version), folder, { recursive: true });
  // Git keeps no modes.
  for (const name of readdirSync(folder, { recursive: true })) chmodSync(join(folder, name), 0o700);
  const facts = JSON.parse(readFileSync(join(folder, 'facts.json'), 'utf8'));
  return { folder, facts, env: travelTo(facts.madeAt + 3_600_000) };
}

export async function succeed(args, env) {
  const { status, stdout, stderr } = await winnow(args, { env });
  expect(status, stderr).toBe(0);
  return stdout;
}

/** On new ports, since the remembered ones may be taken. */
export function serveStored(data, env, flags = []) {
  const ports = ['--admin', '--invites', '--metrics', '--https', '--ssh'].flatMap((flag) => [flag, ANY]);
  return serve([...ports, '--websocket', '--allow-private', '--workers', '1', ...flags], { data, env });
}

/** The address at which a process has logged that an inbound listens. */
export function addressOf({ stderr }, inbound) {
  return parseAddress(new RegExp(` listening inbound=${inbound} .*?address=(\\S+)`).exec(stderr)[1]);
}

export async function echoes(address, length = 2000) {
  const [peer, bytes] = [await tcpClient(address), seededBytes('stored', length)];
  peer.write(bytes);
  const echo = await peer.read(length).catch(() => undefined);
  peer.socket.destroy();
  return echo?.equals(bytes) ?? false;
}

export async function carries(server, { method, password }) {
  const tunnel = { type: 'tunnel', listen: ANY, network: 'tcp', target: formatAddress(await tcpEcho()) };
  const client = await startClient(keysAddress(server), { method, password }, { tunnel });
  return echoes(client.address('tunnel'));
}

export const keysAddress = ({ link }) => parseAddress(new URL(link).host);

/** What a server tells its operator, less the ports in its links. */
export async function portraitOf(server) {
  const { certSha256, links, apiUrl } = server;
  const portrait = { certSha256, links, apiUrl };
  for (const path of ['keys', 'settings', 'blocks', 'invites', 'api-keys', 'usage']) {
    const { status, body } = await adminClient(server).get(`/api/${path}`);
    expect(status, path).toBe(200);
    portrait[path] = body;
  }
  return JSON.parse(JSON.stringify(portrait).replace(/(127\.0\.0\.1)(:|%3A)\d+/g, '$1'));
}

export const askPublic = ({ inviteUrl, certSha256 }, path, options?) =>
  pinnedRequest(new URL(inviteUrl).origin + path, certSha256, options);

/** All that a store, a backup and a dump have to keep. */
export async function expectWhole(server, facts) {
  const { keys } = facts.portrait;
  const moved = keys.keys.map((key) => (key.ownPort ? key : { ...key, port: keysAddress(server).port }));
  expect(await portraitOf(server)).toMatchObject({ ...facts.portrait, keys: { ...keys, keys: moved } });
  for (const key of facts.served) expect(await carries(server, key), key.method).toBe(true);
  const claim = (code) => askPublic(server, '/api/verify', { method: 'POST', body: { code } });
  expect((await claim(facts.openInvite)).text).toContain('ss://');
  expect((await claim(facts.claimedInvite)).status).toBe(400);
  const issue = { method: 'POST', body: {}, headers: { 'X-API-Key': facts.apiKey } };
  expect((await askPublic(server, '/api/issue', issue)).status).toBe(200);
}

/** Runs the set's own config. Whatever its outbounds dial arrives at `server`. */
export async function runStored(folder, env, server) {
  const variables = { SERVER: formatAddress(server), TARGET: formatAddress(await tcpEcho()) };
  const run = spawnCli(['run', join(folder, 'config.json'), '--data', join(folder, 'client')], {
    env: { ...env, ...variables },
  });
  const { inbounds } = JSON.parse(readFileSync(join(folder, 'config.json'), 'utf8'));
  await run.until(() => Object.keys(inbounds).every((name) => run.stderr.includes(` listening inbound=${name} `)));
  return run;
}

export async function fakeAddressOf(run, name) {
  const peer = await udpPeer();
  const query = dnsPacket.encode({
    type: 'query',
    id: 1,
    flags: dnsPacket.RECURSION_DESIRED,
    questions: [{ type: 'A', name }],
  });
  peer.send(query, addressOf(run, 'names'));
  return dnsPacket.decode((await peer.next(15_000)).bytes).answers[0].data;
}

export const hostKeyOf = ({ stderr }) => /SHA256:[\w+/]+/.exec(stderr)[0];

export async function pinOf(run) {
  const socket = tls.connect({ ...addressOf(run, 'tls'), rejectUnauthorized: false });
  await once(socket, 'secureConnect');
  const pin = socket.getPeerCertificate().fingerprint256;
  socket.on('error', () => {}).destroy();
  return pin;
}

// biome-ignore-all lint/suspicious/noTemplateCurlyInString: text that must not be taken for a variable
import { readdirSync, statSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readAccessKey } from '../src/config/dialects/outline/access-key.ts';
import { checkConfig } from '../src/engine/check.ts';
import { formatAddress } from '../src/net/address.ts';
import { connect, startCli, stop } from './helpers/cli.ts';
import { saved } from './helpers/config.ts';
import { start } from './helpers/engine.ts';
import { later } from './helpers/fake-sockets.ts';
import { closedPort, eventually, listening, memoryLog, tcpEcho, tempFolder, udpEcho } from './helpers/net.ts';
import { KEY, numberedServer, numberOf, serversUsed, shadowsocksAt, witness } from './helpers/outbounds.ts';
import { endsOnCell, wireTap } from './helpers/sessions.ts';
import { PROXY, socks5Associate, socks5Connect } from './helpers/socks.ts';
import { certificate } from './helpers/tls.ts';

const entryFor = ({ host, port }, more = {}) => ({ server: host, server_port: port, ...KEY, ...more });

/** Serves its `document`, which may be a promise, with its `status`. `askers` are the numbers of the servers that asked. */
async function provider(document) {
  const { cert, pems } = certificate();
  const server = https.createServer(pems, async (request, response) => {
    site.askers.push(numberOf(request.socket.remoteAddress));
    const body = await site.document;
    response.writeHead(site.status).end(typeof body === 'string' ? body : JSON.stringify(body));
  });
  server.prependListener('connection', (socket) => site.blocks(numberOf(socket.remoteAddress)) && socket.destroy());
  const url = `ssconf://${formatAddress(await listening(server))}/hunter2#Home`;
  const site = { url, ca: cert, document, status: 200, askers: [], blocks: () => false };
  return site;
}

const configFor = ({ url, ca }, more = {}, others = {}) => ({
  inbounds: { proxy: PROXY },
  outbounds: { key: { type: 'dynamic', url, ca, refresh: '50ms', ...more }, ...others },
  default: 'key',
});

async function clientOf(config, options?) {
  const engine = await start(config, options);
  const logged = (pattern) => eventually(() => expect(JSON.stringify(engine.log.lines)).toMatch(pattern));
  return { engine, proxy: engine.address('proxy'), logged };
}

test('traffic waits for the key, follows a new one, and keeps its open connections', async () => {
  const [first, second, target] = [await numberedServer(2), await numberedServer(3), await witness()];
  const arrival = later();
  const site = await provider(arrival);
  const client = await clientOf(configFor(site));
  const [app, echo] = [await socks5Associate(client.proxy), await udpEcho()];
  app.send('early', echo);
  const waiting = serversUsed(client, target);
  await eventually(() => expect(site.askers).toHaveLength(1));
  expect([target.connections, echo.inbox]).toEqual([[], []]);
  arrival.resolve(entryFor(first));
  expect(await waiting).toEqual([2]);
  expect([String((await app.next()).bytes), numberOf(echo.inbox[0].host)]).toEqual(['early', 2]);

  const open = await socks5Connect(client.proxy, await tcpEcho());
  site.document = { version: 1, servers: [entryFor(await closedPort()), entryFor(second)] };
  await eventually(async () => expect(await serversUsed(client, target)).toEqual([3]));
  open.write('still here');
  expect(String(await open.read(10))).toBe('still here');
  expect(JSON.stringify(client.engine.log.lines)).not.toMatch(new RegExp(`hunter2|${KEY.password}`));
});

test.each([
  ['an untrusted certificate', { ca: undefined }, /self.signed/],
  ['too long a document', { document: `#${'a'.repeat(1 << 20)}` }, /longer than 1048576/],
  ['a web page', { document: '<html>Blocked</html>' }, /no access key/],
  ['a status of 404', { status: 404 }, /status 404/],
  ['an error', { document: 'error: {message: "Expired\\e[2J"}' }, /error: Expired\\\\u001b/],
  ['an error with a status', { document: { error: { message: 'Pay' } }, status: 402 }, /error: Pay/],
])('with %s there is no key, and nothing goes directly', async (_, change, cause) => {
  const site = Object.assign(await provider(entryFor(await numberedServer(2))), change);
  const [client, target, echo] = [await clientOf(configFor(site)), await witness(), await udpEcho()];
  (await socks5Associate(client.proxy)).send('leak', echo);
  await client.logged(cause);
  await expect(serversUsed(client, target)).rejects.toThrow();
  expect([target.connections, echo.inbox]).toEqual([[], []]);
});

test('the last good copy outlasts a bad document and a restart, and reaches its blocked host', async () => {
  const [first, second, target] = [await numberedServer(2), await numberedServer(3), await witness()];
  const [site, stateFolder] = [await provider(entryFor(first)), tempFolder()];
  const before = await clientOf(configFor(site), { stateFolder });
  expect(await serversUsed(before, target)).toEqual([2]);
  site.document = entryFor(second, { method: 'none' });
  await before.logged(/last good copy stays in use[^}]*encrypts nothing/);
  expect(await serversUsed(before, target)).toEqual([2]);
  await before.engine.stop();
  const [copy] = readdirSync(join(stateFolder, 'keys'));
  expect(statSync(join(stateFolder, 'keys', copy)).mode & 0o777).toBe(0o600);

  site.blocks = () => true;
  const after = await clientOf(configFor(site, { refresh: '1h' }), { stateFolder });
  expect(await serversUsed(after, target)).toEqual([2]);
  await after.logged(/last good copy stays in use/);
  Object.assign(site, { blocks: (asker) => asker === 1, document: entryFor(second) });
  await eventually(async () => expect(await serversUsed(after, target)).toEqual([3]));
  expect(site.askers.at(-1)).toBe(2);
});

test('with via, both the host and the servers are reached through it', async () => {
  const [hop, target] = [await numberedServer(2), await witness()];
  const site = await provider(entryFor(target));
  const client = await clientOf(configFor(site, { via: 'hop' }, { hop: shadowsocksAt(hop) }));
  (await socks5Connect(client.proxy, target)).write('a');
  await eventually(() => expect(target.connections.map((socket) => socket.remoteAddress)).toEqual(['127.0.0.2']));
  expect(new Set(site.askers)).toEqual(new Set([2]));
});

test('check fetches nothing, and refuses what is not HTTPS', async () => {
  const site = await provider('');
  await checkConfig(configFor(site), memoryLog());
  const plain = configFor({ url: site.url.replace('ssconf', 'http') });
  await expect(checkConfig(plain, memoryLog())).rejects.toThrow(/ssconf:\/\/ or https:\/\//);
  expect(site.askers).toEqual([]);
});

test.each([
  ['https://a.test/', 1],
  ['https://ann:pw@a.test', 0],
  ['https://a.test/key', 0],
])('%s gets %i notes that it was taken as a proxy', async (link, count) => {
  const log = memoryLog();
  await checkConfig({ outbounds: { link }, default: 'link' }, log);
  expect(log.lines.filter(({ message }) => message.includes('taken as a proxy'))).toHaveLength(count);
});

const SERVER = { host: 'a.test', port: 1 };
const LINK = `ss://${KEY.method}:x@a.test:1`;
const fetched = (document, allows = {}) =>
  readAccessKey(
    typeof document === 'string' ? document : JSON.stringify(document),
    { name: 'document', folder: '' },
    { allows: { streamCiphers: false, plugins: ['obfs-local'], ...allows }, isFetched: true },
  );

test.each([
  [entryFor(SERVER, { plugin: 'sh' }), /needs the plugin "sh"/],
  [entryFor(SERVER, { plugin: './obfs-local' }), /only a bare name/],
  [`${LINK}?plugin=sh`, /needs the plugin/],
  [entryFor(SERVER, { plugin: 'obfs-local', plugin_args: ['-c', 'a'] }), /arguments/],
  [entryFor(SERVER, { plugin: 'obfs-local', plugin_opts: 'tls;cert=/a.pem' }), /local file/],
  [entryFor(SERVER, { method: 'aes-256-cfb', allowStreamCipher: true }), /stream cipher/],
  ['ss://plain:@a.test:1', /unprotected/],
  [{ servers: [entryFor(SERVER), entryFor(SERVER, { method: 'NONE' })] }, /unprotected/],
  [{ transport: { $type: 'tcpudp', tcp: LINK } }, /UDP goes through no server/],
  [{ transport: { $type: 'tcpudp', tcp: { $type: 'direct' }, udp: LINK } }, /TCP goes through no server/],
  [{ outbounds: { a: LINK }, default: 'direct' }, /no access key/],
  [{ servers: [] }, /cannot be empty/],
  ['', /no access key/],
])('a fetched %j is refused', (document, message) => expect(fetched(document)).rejects.toThrow(message));

test('a fetched list keeps the servers that are allowed, and their exact text', async () => {
  const servers = [
    entryFor(SERVER, { plugin: 'sh' }),
    entryFor(SERVER, { password: '${HOME}', plugin: 'obfs-local', plugin_opts: 'obfs=tls' }),
    entryFor({ host: '2001:db8::1', port: 2 }, { method: 'aes-256-cfb' }),
  ];
  const { tcp, translation } = await fetched({ version: 1, servers }, { streamCiphers: true });
  expect(translation.config.outbounds).toMatchObject({
    'a.test:1': { password: '${HOME}', carriers: [{ type: 'plugin', program: 'obfs-local', options: 'obfs=tls' }] },
    '[2001:db8::1]:2': { allowStreamCipher: true },
    [tcp]: { type: 'failover', of: ['a.test:1', '[2001:db8::1]:2'] },
  });
  expect(translation.warnings.map(({ message }) => message)).toEqual([expect.stringMatching(/left out: .*plugin/)]);
});

test('connect takes an https:// key, its saved copy as ssconf://, and a document in a file', async () => {
  const [server, target, state] = [await numberedServer(2), await witness(), tempFolder()];
  const site = await provider(`ss://${KEY.method}:${KEY.password}@${formatAddress(server)}#A #1\n`);
  const options = { env: { NODE_EXTRA_CA_CERTS: site.ca, XDG_STATE_HOME: state } };
  const files = () => readdirSync(state, { recursive: true }).join();
  const first = await connect(site.url.replace('ssconf', 'https'), options);
  expect(await serversUsed({ proxy: first.address }, target)).toEqual([2]);
  await eventually(() => expect(files()).toMatch(/keys\/\w+\.txt(,|$)/));
  expect((await stop(first)).status).toBe(0);
  expect(files() + first.stderr).not.toContain('hunter2');

  site.blocks = () => true;
  const file = saved(JSON.stringify(entryFor(server), null, 2));
  const runs = [connect(site.url, options), startCli(['connect', '--link-file', file, '--listen', '127.0.0.1:0'])];
  for (const { address } of await Promise.all(runs)) expect(await serversUsed({ proxy: address }, target)).toEqual([2]);
});

test('a shape applies to every server of a dynamic key, and to its datagrams', async () => {
  const [first, second] = [await wireTap(await numberedServer(2)), await wireTap(await numberedServer(3))];
  const site = await provider({ version: 1, servers: [entryFor(first), entryFor(second)] });
  const { proxy } = await clientOf(configFor(site, { shape: 'constant:1mbit' }));
  await eventually(() => expect([first, second].map(({ links }) => endsOnCell(links[0].down))).toEqual([true, true]));
  const app = await socks5Associate(proxy);
  app.send('inside', await udpEcho());
  expect(String((await app.next()).bytes)).toBe('inside');
});

import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { connect } from 'node:net';
import { join } from 'node:path';
import { buffer, text } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
// Loaded here, so that the first test does not pay for it.
import '../../src/library/dialer.ts';
import { createDialer } from '../../src/library/index.ts';
import { decodeLink, encodeLink } from '../../src/library/links.ts';
import { signBundle, signPackage, verifyBundle, verifyPackage } from '../../src/library/packages.ts';
import { formatAddress } from '../../src/net/address.ts';
import { start, startServer } from '../helpers/engine.ts';
import { eventually, listening, seededBytes, tcpEcho, tcpServer, tempFolder, watch } from '../helpers/net.ts';
import { PROXY } from '../helpers/socks.ts';
import { certificate } from '../helpers/tls.ts';

const KEY = { method: 'aes-256-gcm', password: 'hunter2 hunter2' };
const linkTo = ({ host, port }, more = {}) => encodeLink({ protocol: 'shadowsocks', host, port, ...KEY, ...more });
const coded = (code) => expect.objectContaining({ code });

function signingKeys() {
  const { publicKey, privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const base64 = (key, type) => key.export({ type, format: 'der' }).toString('base64');
  return { publicKey: base64(publicKey, 'spki'), privateKey: base64(privateKey, 'pkcs1') };
}
const KEYS = signingKeys();

async function open(link, options?) {
  const dialer = await createDialer(link, options);
  onTestFinished(() => dialer.close());
  return dialer;
}

/** Only the server's resolver knows `target.test`. */
const throughServer = async (options?) => open(linkTo((await startServer([KEY])).address('ss')), options);

async function expectEcho(dialer, { port }) {
  const bytes = seededBytes('dialer', 100_000);
  const peer = watch(await dialer.connect({ host: 'target.test', port }));
  peer.write(bytes);
  expect((await peer.read(bytes.length)).equals(bytes)).toBe(true);
  return peer;
}

async function get(url, options) {
  const [response] = await once((url.startsWith('https') ? https : http).get(url, options), 'response');
  return text(response);
}

test('each kind of link dials by name, and the close ends its connections', async () => {
  const listen = '127.0.0.1:0';
  const server = await start({
    inbounds: {
      ss: { type: 'shadowsocks', listen, allowPrivate: true, keys: [{ id: 'ann', ...KEY }] },
      brook: { type: 'brook', listen, allowPrivate: true, keys: [{ id: 'ben', password: 'pw' }] },
      proxy: PROXY,
    },
  });
  const [ss, proxy, echo] = [linkTo(server.address('ss')), formatAddress(server.address('proxy')), await tcpEcho()];
  const brook = encodeLink({ protocol: 'brook', server: formatAddress(server.address('brook')), password: 'pw' });
  const ways = [[ss], [ss, { mux: true }], [ss, { shape: 'pad' }], [brook], [`socks5://${proxy}`], [`http://${proxy}`]];
  for (const [link, options] of ways) {
    const dialer = await open(link, options);
    const peer = await expectEcho(dialer, echo);
    await dialer.close();
    expect(peer.socket.destroyed).toBe(true);
    await expect(dialer.connect(echo)).rejects.toEqual(coded('ECLOSED'));
  }
});

test('mux puts several connections in one', async () => {
  const [server, echo] = [await startServer([KEY]), await tcpEcho()];
  const tap = await tcpServer((socket) =>
    socket.pipe(connect(server.address('ss')).on('error', () => {})).pipe(socket),
  );
  const dialer = await open(linkTo(tap), { mux: true });
  for (let count = 0; count < 8; count++) await expectEcho(dialer, echo);
  expect(tap.connections.length).toBeLessThanOrEqual(4);
});

test('a signed list is followed, and one that would go direct is not', async () => {
  const [server, echo, signedBy] = [await startServer([KEY]), await tcpEcho(), join(tempFolder(), 'key.pub')];
  writeFileSync(signedBy, KEYS.publicKey);
  const lists = { '/good': linkTo(server.address('ss')), '/direct': 'transport: { $type: tcpudp }' };
  const mirror = await listening(
    http.createServer(({ url }, response) =>
      response.end(signBundle({ serial: 1, list: lists[url] }, KEYS.privateKey)),
    ),
  );
  const direct = await open(`http://${formatAddress(mirror)}/direct`, { signedBy });
  await expect(direct.connect(echo)).rejects.toEqual(coded('ENETUNREACH'));
  expect(echo.connections).toEqual([]);
  await expectEcho(await open(`http://${formatAddress(mirror)}/good`, { signedBy, mux: true }), echo);
});

test('it refuses what connect refuses, and options that it does not know', async () => {
  const server = { host: '127.0.0.1', port: 1 };
  const [old, plugged] = [linkTo(server, { method: 'aes-256-cfb' }), linkTo(server, { plugin: 'some-plugin' })];
  for (const link of [old, plugged, 'vmess://hunter2', 'direct', '']) {
    const error = await open(link).catch((error) => error);
    expect([error.code, error.message.includes('hunter2')]).toEqual(['ELINK', false]);
  }
  await expect(open(old, { allowStreamCiphers: 'false' })).rejects.toEqual(coded('ELINK'));
  await expect(open(old, { shap: 'pad' })).rejects.toThrow('did you mean "shape"?');
  await expect(open('socks5://127.0.0.1:1', { shape: 'pad' })).rejects.toEqual(coded('ECONFIG'));
  const dialer = await open(old, { allowStreamCiphers: true });
  await expect(dialer.connect({ host: 'a b', port: 80 })).rejects.toEqual(coded('EINVAL'));
  expect(() => dialer.httpsAgent({ proxyEnv: {} })).toThrow(coded('EINVAL'));
});

test('a signal and the close give up a dial', async () => {
  const mute = await tcpServer(() => {});
  const dialer = await open(`socks5://${formatAddress(mute)}`);
  const controller = new AbortController();
  const dials = [dialer.connect(mute, { signal: controller.signal }), dialer.connect(mute)];
  const errors = dials.map((dial) => dial.catch((error) => error));
  await eventually(() => expect(mute.connections).toHaveLength(2));
  controller.abort();
  expect((await errors[0]).name).toBe('AbortError');
  await dialer.close();
  expect(await errors[1]).toEqual(coded('ECLOSED'));
});

test('with the server gone, nothing goes direct', async () => {
  const [site, gone] = [await tcpEcho(), await tcpServer((socket) => socket.resetAndDestroy())];
  const dialer = await open(`socks5://${formatAddress(gone)}`);
  await expect(dialer.connect(site)).rejects.toHaveProperty('code');
  for (const [scheme, agent] of Object.entries({ http: dialer.httpAgent(), https: dialer.httpsAgent() })) {
    const url = `${scheme}://${formatAddress(site)}/`;
    await expect(get(url, { agent })).rejects.toHaveProperty('code');
    await expect(fetch(url, { dispatcher: dialer.dispatcher() })).rejects.toHaveProperty('cause.code');
  }
  expect(site.connections).toEqual([]);
});

test.each(['http', 'https'])('agents and fetch speak %s, keep connections, and notice their end', async (scheme) => {
  const { pems } = certificate();
  const answer = async (request, response) => {
    if (request.url === '/moved') response.writeHead(302, { location: '/' }).end();
    else if (request.url !== '/never') response.end(request.method === 'POST' ? await buffer(request) : 'hello');
  };
  const server = scheme === 'http' ? http.createServer(answer) : https.createServer(pems, answer);
  const site = await listening(Object.assign(server, { keepAliveTimeout: 600_000 }));
  const [dialer, url] = [await throughServer(), `${scheme}://target.test:${site.port}/`];
  const agent =
    scheme === 'http' ? dialer.httpAgent({ keepAlive: true }) : dialer.httpsAgent({ keepAlive: true, ca: pems.cert });

  for (const _ of [1, 2]) {
    expect(await get(url, { agent })).toBe('hello');
    await eventually(() => expect(Object.keys(agent.freeSockets)).toHaveLength(1));
  }
  expect(site.connections).toHaveLength(1);
  server.closeIdleConnections();
  await eventually(() => expect(Object.keys(agent.freeSockets)).toHaveLength(0));
  expect(await get(url, { agent })).toBe('hello');
  const stuck = (scheme === 'http' ? http : https).get(`${url}never`, { agent, timeout: 20 }).on('error', () => {});
  await once(stuck, 'timeout');
  stuck.destroy();

  const [dispatcher, body] = [dialer.dispatcher({ ca: pems.cert }), seededBytes('body', 2 << 20)];
  expect(await (await fetch(`${url}moved`, { dispatcher })).text()).toBe('hello');
  const echoed = await (await fetch(url, { dispatcher, method: 'POST', body })).arrayBuffer();
  expect(body.equals(Buffer.from(echoed))).toBe(true);
  const signal = AbortSignal.timeout(20);
  await expect(fetch(`${url}never`, { dispatcher, signal })).rejects.toHaveProperty('name', 'TimeoutError');
  const pending = fetch(`${url}never`, { dispatcher }).catch((error) => error);
  await once(server, 'request');
  await dialer.close();
  expect(await pending).toBeInstanceOf(TypeError);
});

test('certificates are verified, whatever the environment says', async () => {
  vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
  onTestFinished(() => void vi.unstubAllEnvs());
  const { pems } = certificate('DNS:other.test');
  const requests = [];
  const site = await listening(
    https.createServer(pems, (request, response) => response.end(`${requests.push(request)}`)),
  );
  const dialer = await throughServer();
  const cases = { DEPTH_ZERO_SELF_SIGNED_CERT: {}, ERR_TLS_CERT_ALTNAME_INVALID: { ca: pems.cert } };
  for (const [code, trust] of Object.entries(cases)) {
    for (const url of ['target.test', '127.0.0.1'].map((host) => `https://${host}:${site.port}/`)) {
      await expect(get(url, { agent: dialer.httpsAgent(trust) })).rejects.toEqual(coded(code));
      await expect(fetch(url, { dispatcher: dialer.dispatcher(trust) })).rejects.toHaveProperty('cause.code', code);
    }
  }
  const dynamic = await open(`ssconf://${formatAddress(site)}/key`);
  await expect(dynamic.connect(site)).rejects.toEqual(coded('ENETUNREACH'));
  expect(requests).toEqual([]);
  expect(() => https.get(`https://${formatAddress(site)}/`, { agent: dialer.httpAgent() })).toThrow('not supported');
});

test('links are read and written', () => {
  const links = [
    { protocol: 'shadowsocks', host: '::1', port: 8388, ...KEY, name: 'Дом #1', prefixHex: '16a8', shape: 'mux' },
    { protocol: 'brook', server: 'wss://example.com:443/ws', password: 'a&b', insecure: true },
  ];
  for (const parts of links) expect(decodeLink(encodeLink({ name: undefined, ...parts }))).toStrictEqual(parts);
  for (const wrong of [{ port: 70_000 }, { pluggin: 'a' }, { password: undefined }, { protocol: 'vmess' }]) {
    expect(() => encodeLink({ ...links[0], ...wrong })).toThrow(coded('ELINK'));
  }
  expect(() => decodeLink('ss://nonsense')).toThrow(coded('ELINK'));
});

test('a package is believed only whole, and only from its key', () => {
  const { publicKey, privateKey } = KEYS;
  const bytes = signPackage('héllo\n', privateKey);
  expect(verifyPackage(new Uint8Array([0, ...bytes]).subarray(1), publicKey)).toBe('héllo\n');
  expect(() => verifyPackage(bytes, signingKeys().publicKey)).toThrow(coded('EPACKAGE'));
  expect(() => verifyPackage(bytes.subarray(0, -9), publicKey)).toThrow(coded('EPACKAGE'));
  expect(() => verifyBundle(bytes, publicKey)).toThrow(coded('EPACKAGE'));
  expect(() => signPackage('a', publicKey)).toThrow(coded('EKEY'));
  expect(() => signPackage('\ud800', privateKey)).toThrow(coded('EINVAL'));
  expect(() => signBundle({ serial: -1, list: '' }, privateKey)).toThrow(coded('EINVAL'));
  expect(verifyBundle(signBundle({ serial: 7, list: 'a' }, privateKey), publicKey)).toEqual({ serial: 7, list: 'a' });
});

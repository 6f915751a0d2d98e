// One server that offers every way in.
import { writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { certSha256 } from '../../src/carriers/tls/live-certificate.ts';
import { unusedPort } from '../../src/cli/server-address.ts';
import { readWayFlags } from '../../src/cli/way-flags.ts';
import { addKey, removeKey, viewKeys } from '../../src/operator/keys.ts';
import { offlineOperator } from '../../src/operator/offline.ts';
import { WAYS } from '../../src/operator/ways.ts';
import { parseLink } from '../../src/protocols/shadowsocks/link.ts';
import { connect, expectEcho, serve, stop } from '../helpers/cli.ts';
import { start } from '../helpers/engine.ts';
import { expectEchoes } from '../helpers/limits.ts';
import { eventually, memoryLog, tcpEcho, tempFolder, udpEcho } from '../helpers/net.ts';
import { socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { tempStore } from '../helpers/store.ts';
import { certificate } from '../helpers/tls.ts';

const ANY = '127.0.0.1:0';

async function proxyBy(link) {
  const inbounds = { proxy: { type: 'proxy', listen: ANY } };
  return (await start({ inbounds, outbounds: { link }, default: 'link' })).address('proxy');
}

const get = (url, ca) =>
  new Promise((resolve, reject) => https.get(url, { ca }, (reply) => resolve(text(reply))).on('error', reject));

test('every link of a key relays, counts against it, and ends with it', { timeout: 120_000 }, async () => {
  const [site, config, target, blocked] = [
    tempFolder(),
    join(tempFolder(), 'c.yaml'),
    await tcpEcho(),
    await tcpEcho(),
  ];
  writeFileSync(join(site, 'index.html'), 'recipes');
  writeFileSync(config, `rules: [{inbound: [server], port: [${blocked.port}], use: block}]`);
  const flags = ['--tls', '--websocket', '--http2', '--quic', '--brook', '--https', ANY, '--obfs', ANY, '--ssh', ANY];
  const server = await serve([...flags, '--fallback', site, '--allow-private', '--config', config]);
  expect(Object.keys(server.links)).toEqual(['plain', ...WAYS]);
  const operator = offlineOperator(await tempStore(server.data), memoryLog());
  const { cert } = (await operator.store.settings()).certificate;
  expect(await get(`https://127.0.0.1:${parseLink(server.links.tls).port}/`, cert)).toBe('recipes');

  const key = await addKey(operator, { method: '2022-blake3-aes-128-gcm', port: await unusedPort('127.0.0.1') });
  const [{ links }] = await viewKeys(operator, [key]);
  const peers = [];
  for (const [way, link] of Object.entries(links)) {
    const proxy = await proxyBy(link);
    const peer = await socks5Connect(proxy, target);
    await expectEchoes(peer, 1000).catch((error) => expect.fail(`${way}: ${error.message}`));
    peers.push(peer);
    if (way === 'plain') continue;
    const refused = await socks5Connect(proxy, blocked).catch(() => undefined);
    refused?.write('x');
    await refused?.rest();
    if (!['websocket', 'quic', 'brook'].includes(way)) continue;
    const [association, echo] = [await socks5Associate(proxy), await udpEcho()];
    await eventually(() => {
      association.send(Buffer.from(way), echo);
      expect(echo.inbox.length, way).toBeGreaterThan(0);
    }, 15_000);
  }
  expect(blocked.connections).toEqual([]);
  const used = async () => (await operator.store.usageByKey(0)).get(key.id)?.down;
  await eventually(async () => expect(await used()).toBeGreaterThanOrEqual(1000 * peers.length), 15_000);
  await removeKey(operator, key.id);
  await eventually(() => expect(peers.filter(({ state }) => state === 'open')).toEqual([]), 15_000);
  await expectEchoes(await socks5Connect(await proxyBy(server.links.websocket), target));
  expect(server.stderr).not.toContain(parseLink(server.links.http2).path);

  await stop(server, 'SIGKILL');
  const again = await serve(flags, { data: server.data });
  const withoutPorts = (all) => JSON.stringify(all).replace(/(127\.0\.0\.1(:|%3A))\d+/g, '$1');
  expect(withoutPorts(again.links)).toBe(withoutPorts(server.links));
});

test('with a trusted certificate, links have no pin and dynamic keys name the WebSocket', {
  timeout: 120_000,
}, async () => {
  const { cert, key, pems } = certificate();
  const ways = ['--websocket', '--tls', '--https', ANY, '--prefer', 'websocket', '--invites', ANY];
  const server = await serve([...ways, '--cert', cert, '--cert-key', key, '--allow-private']);
  expect(server.link).toMatch(/plugin=v2ray-plugin/);
  expect(server.link).not.toMatch(/pin=/);
  const operator = offlineOperator(await tempStore(server.data), memoryLog());
  const [view] = await viewKeys(operator, [await operator.store.key('0')]);
  const read = (url) => get(url.replace('ssconf:', 'https:'), pems.cert);
  expect(JSON.parse(await read(view.dynamicUrl)).transport.udp.endpoint.url).toMatch(/^wss:/);
  expect(JSON.parse(await read(view.sip008Url)).servers.map(({ plugin }) => plugin)).toEqual([
    'v2ray-plugin',
    undefined,
  ]);
  expect((await read(view.everyWayUrl)).split('\n')).toEqual([server.link, view.links.plain, view.links.tls]);
  const env = { NODE_EXTRA_CA_CERTS: cert, XDG_STATE_HOME: tempFolder() };
  await expectEcho((await connect(view.dynamicUrl, { env })).address);

  const renewed = certificate().pems;
  writeFileSync(key, renewed.key);
  writeFileSync(cert, renewed.cert);
  const proxy = await proxyBy(`${view.links.tls}&pin=${certSha256(String(renewed.cert))}`);
  await eventually(() => expectEcho(proxy), 30_000);
});

test('a flag that would do nothing is refused', () => {
  expect(() => readWayFlags({ https: ':443' })).toThrow('--https needs');
  expect(() => readWayFlags({ quic: true, fallback: 'localhost:80' })).toThrow('--fallback needs');
  expect(() => readWayFlags({ tls: true, fallback: join(tempFolder(), 'gone') })).toThrow('neither a folder');
  expect(() => readWayFlags({ tls: true, prefer: 'quic' })).toThrow('needs --quic');
});

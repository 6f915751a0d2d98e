// Files and answers that are small on the wire and vast once read.
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { connect } from 'node:net';
import { brotliCompressSync, constants, gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { winnow } from '../../helpers/cli.ts';
import { authority as makeAuthority, scriptFile } from '../../helpers/intercept.ts';
import { listening, tcpServer, watch } from '../../helpers/net.ts';
import { keyOf } from '../../helpers/shadowsocks.ts';
import { authority, PROXY, readUntil, socks5Connect } from '../../helpers/socks.ts';
import { certificate } from '../../helpers/tls.ts';
import { CAPPED_NODE, eventually, MIB, MOST_RESIDENT_BYTES, PATIENT, pour, runCapped } from './capped.ts';

const CAUSES = /nested|repeat this too often|unpacks to more|longer line|damaged at line 1/;
const GZIP_BOMB = Buffer.concat(Array(1024).fill(gzipSync(Buffer.alloc(MIB))));

test('configs, packages and backups are refused with their cause', PATIENT, async () => {
  const command = [...CAPPED_NODE, '--import', 'tsx', 'test/interop/bounds/read-bombs.ts'];
  const { status, stdout, stderr } = await winnow([], { command });
  expect(status, stdout + stderr).toBe(0);
  const results = stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(results.length).toBeGreaterThan(20);
  expect(results.filter(({ answer, peak }) => !CAUSES.test(answer) || peak > MOST_RESIDENT_BYTES)).toEqual([]);
});

test('a client outlasts hostile dynamic keys, lists, proxies and intercepted hosts', PATIENT, async () => {
  const levels = Array.from({ length: 12 }, (_, at) => `a${at + 1}: &a${at + 1} [${Array(9).fill(`*a${at}`)}]\n`);
  const fill = (start, filler) => start + filler.repeat((MIB - start.length) / filler.length);
  const documents = {
    aliases: `a0: &a0 [x]\n${levels.join('')}transport: *a12`,
    deep: fill('transport: ', '['),
    deepJson: fill('{"transport":', '['),
    values: fill('transport: [', 'a,'),
    faults: fill('transport: [', ','),
    lines: fill('', '\n'),
    spaces: fill('', ' '),
    packed: GZIP_BOMB.subarray(0, MIB / 2),
  };
  const { cert, pems } = certificate();
  // Each is served once, since the client keeps asking.
  const asked = new Set();
  const isFirst = (url) => !asked.has(url) && asked.add(url);
  const web = await listening(
    createSecureServer(pems, ({ url }, response) => {
      if (!isFirst(url)) return void response.writeHead(404).end();
      if (url === '/packed') response.setHeader('Content-Encoding', 'gzip');
      if (url === '/endless') pour(response, '', 'a.test\n', 1024 * MIB);
      else response.end(documents[url.slice(1)]);
    }),
  );
  const endlessHead = await tcpServer((socket) => pour(socket.resume(), 'HTTP/1.1 200 OK\r\n', 'A: b\r\n', 1024 * MIB));
  const interim = await tcpServer((socket) => pour(socket.resume(), '', 'HTTP/1.1 100 Continue\r\n\r\n', 1024 * MIB));
  const brotli = brotliCompressSync(Buffer.alloc(64 * MIB), { params: { [constants.BROTLI_PARAM_QUALITY]: 1 } });
  const host = await listening(
    createServer(({ url }, response) =>
      response.setHeader('Content-Encoding', url.slice(1)).end(url === '/br' ? brotli : GZIP_BOMB),
    ),
  );

  const keys = [...Object.keys(documents), 'endless'];
  const behind = (carrier) => ({
    type: 'shadowsocks',
    server: authority(endlessHead),
    ...keyOf('aes-256-gcm'),
    carriers: [carrier],
  });
  const ways = {
    http: { type: 'http', server: authority(endlessHead) },
    interim: { type: 'http', server: authority(interim) },
    socks: { type: 'socks5', server: authority(endlessHead) },
    websocket: behind({ type: 'websocket', path: '/' }),
    obfs: behind({ type: 'obfs', mode: 'http' }),
    ...Object.fromEntries(
      keys.map((key) => [key, { type: 'dynamic', url: `https://${authority(web)}/${key}`, ca: cert }]),
    ),
  };
  const names = Object.keys(ways);
  const tunnel = { type: 'tunnel', listen: '127.0.0.1:0', network: 'tcp', target: authority(endlessHead) };
  const plainWeb = await listening(
    createServer(({ url }, response) =>
      isFirst(url) ? pour(response, '', 'a.test\n', 1024 * MIB) : response.writeHead(404).end(),
    ),
  );
  const client = await runCapped({
    inbounds: { proxy: PROXY, ...Object.fromEntries(names.map((name) => [name, tunnel])) },
    outbounds: ways,
    lists: {
      endless: { url: `http://${authority(plainWeb)}/`, via: 'direct' },
      head: { url: `http://${authority(endlessHead)}/`, via: 'direct' },
    },
    rules: [
      { inbound: ['proxy'], use: 'direct' },
      ...names.map((name) => ({ inbound: [name], use: name })),
      { list: ['endless', 'head'], use: 'block' },
    ],
    default: 'block',
    scripts: [scriptFile('export const wantsResponseBody = () => true; export function onResponse() {}')],
    dns: { hosts: { 'target.test': '127.0.0.1' } },
    intercept: { hosts: [`target.test:${host.port}`], authority: (await makeAuthority()).folder },
  });

  for (const name of names) {
    // It may be reset before it is seen to connect.
    const application = watch(connect(client.at[name]));
    application.write('hello');
    expect((await application.rest()).length, name).toBe(0);
  }
  for (const coding of ['gzip', 'br']) {
    const application = await socks5Connect(client.at.proxy, { host: 'target.test', port: host.port });
    application.write(`GET /${coding} HTTP/1.1\r\nHost: target.test:${host.port}\r\n\r\n`);
    expect(String(await application.read(12))).toBe('HTTP/1.1 502');
    await readUntil(application, 'more than 4 MiB');
  }
  await eventually(() => {
    for (const key of keys)
      expect(client.stderr).toMatch(new RegExp(`cannot fetch .*outbound=${key} cause=".*(document|longer than)`));
    expect(client.stderr).toMatch(/cannot fetch .*longer than 33554432 bytes/);
    expect(client.stderr).toMatch(/cannot fetch .*Header overflow/);
  });
  client.expectWell();
});

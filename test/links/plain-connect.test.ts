import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { formatLink } from '../../src/protocols/shadowsocks/link.ts';
import { connect, expectEcho, stop } from '../helpers/cli.ts';
import { passwordFor, startServer } from '../helpers/engine.ts';
import { tempFolder } from '../helpers/net.ts';

const OWN = /\/(src|dist)\/(carriers\/(\w+\/|http-front)|protocols\/(brook|ssh|blinksocks)\/|doctor\/)/;
const LIBRARIES = /\/node_modules\/(ssh2|ws|zod|hono|@matrixai|@peculiar|read-tls-client-hello)\/|^node:http2$/;
/** They only read a link's text or a list of carriers, which comes before knowing what is needed. */
const LINK_READERS = /\/(link|fingerprint|plugin-options|v2ray-plugin|syntax|alpn)\.[jt]s$/;

/** A pack of the build stands for the modules in it, each of which begins with a comment that names it. */
function modulesOf(url) {
  if (!url.includes('/dist/packs/')) return url;
  return [...readFileSync(new URL(url), 'utf8').matchAll(/^\/\/ here:(.+)/gm)].map(([, path]) => `/dist/${path}`);
}

test('a plain connect loads no other carrier or protocol, and none of their libraries', {
  timeout: 120_000,
}, async () => {
  const key = { method: 'aes-256-gcm', password: passwordFor('aes-256-gcm') };
  const [server, folder] = [await startServer([key]), tempFolder()];
  // V8's coverage names every script that has run.
  const client = await connect(formatLink({ ...server.address('ss'), ...key }), { env: { NODE_V8_COVERAGE: folder } });
  await expectEcho(client.address);
  await stop(client);
  const loaded = readdirSync(folder)
    .flatMap((name) => JSON.parse(readFileSync(join(folder, name), 'utf8')).result)
    .flatMap(({ url }) => modulesOf(url));
  expect(loaded).toContainEqual(expect.stringMatching(/protocols\/shadowsocks\/outbound/));
  expect(loaded.filter((url) => LIBRARIES.test(url) || (OWN.test(url) && !LINK_READERS.test(url)))).toEqual([]);
});

// A disguised HTTPS port: several inbounds by path, and a site for everybody else.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatAddress } from '../../src/net/address.ts';
import { start, startClient } from './engine.ts';
import { eventually, seededBytes, tempFolder } from './net.ts';
import { keyOf } from './shadowsocks.ts';
import { socks5Connect } from './socks.ts';
import { certificate } from './tls.ts';

export const KEY = keyOf('chacha20-ietf-poly1305');
export const HOME = '<!DOCTYPE html><title>Bread</title><link rel="stylesheet" href="/a.css"><h1>Bread recipes</h1>';
export const MISSING = '<!DOCTYPE html><title>Lost</title><h1>No such recipe</h1>';
export const LARGE = seededBytes('large', 3_000_000);

/** The carriers inside TLS, by inbound. */
export const WAYS = {
  bare: [],
  ws: [{ type: 'websocket', path: '/feed' }],
  raw: [{ type: 'websocket', path: '/live', raw: true }],
  h2: [{ type: 'http2', path: '/sync' }],
  h2b: [{ type: 'http2', path: '/push' }],
};

export function siteFolder() {
  const folder = tempFolder();
  mkdirSync(join(folder, 'rye'));
  const files = { 'index.html': HOME, '404.html': MISSING, 'a.css': 'h1{color:rgb(1,2,3)}', 'large.bin': LARGE };
  for (const [name, content] of Object.entries({ ...files, 'rye/index.html': 'rye', '.secret': 'hidden' })) {
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

export const shadowsocksAt = (listen, carriers, more = {}) => ({
  type: 'shadowsocks',
  listen,
  network: 'tcp',
  allowPrivate: true,
  keys: [{ id: 'ann', ...KEY }],
  carriers,
  ...more,
});

/** `ways` share one port, which an inbound that was alone has picked. */
export async function startDisguised(fallback, ways = WAYS) {
  const { cert, key, pems } = certificate();
  const tls = { type: 'tls', cert, key };
  const server = await start({ inbounds: { first: shadowsocksAt('127.0.0.1:0', [tls]) } });
  const address = server.address('first');
  const listen = formatAddress(address);
  const isBrook = (name) => name === 'raw';
  const configOf = (chosen, site = fallback) => ({
    inbounds: Object.fromEntries(
      Object.entries(chosen).map(([name, inner], index) => [
        name,
        shadowsocksAt(listen, [tls, ...inner], {
          ...(index === 0 && site && { fallback: site }),
          ...(isBrook(name) && { type: 'brook', keys: [{ id: 'bob', password: KEY.password }] }),
        }),
      ]),
    ),
  });
  await server.reload(configOf(ways));
  async function clientOf(name, inner = ways[name], secret = KEY) {
    const login = isBrook(name) ? { type: 'brook', password: KEY.password } : secret;
    return startClient(address, { ...login, carriers: [{ type: 'tls', ca: cert }, ...inner] });
  }
  return { server, address, listen, tls, ca: pems.cert, configOf, clientOf };
}

/** Sends `text` to `echo` through `client`, and resolves with the connection once it has come back. */
export async function echoThrough(client, echo, text = 'ping') {
  const application = await socks5Connect(client.address('proxy'), echo);
  application.write(text);
  const answer = String(await application.read(text.length));
  if (answer !== text) throw new Error(`"${answer}" came back`);
  return application;
}

export const logged = (engine, text) =>
  eventually(() => {
    if (!JSON.stringify(engine.log.lines).includes(text)) throw new Error(`"${text}" has not been logged`);
  });

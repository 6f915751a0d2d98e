// A client that intercepts target.test, and a host behind it. All on loopback.
import { writeFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { join } from 'node:path';
import { filesOf } from '../../src/device/intercept/authority.ts';
import { makeAuthority } from '../../src/device/intercept/signing.ts';
import { start } from './engine.ts';
import { listening, tempFolder } from './net.ts';
import { PROXY } from './socks.ts';
import { certificate } from './tls.ts';

export async function authority(folder = tempFolder()) {
  const [pems, files] = [await makeAuthority(), filesOf(folder)];
  writeFileSync(files.cert, pems.cert);
  writeFileSync(files.key, pems.key, { mode: 0o600 });
  return { folder, pems, ...files };
}

export function scriptFile(text) {
  const path = join(tempFolder(), 'script.js');
  writeFileSync(path, text);
  return path;
}

/** `speaks` is what the host does: 'plain' or 'h2c', or in TLS 'http1' or 'both'. `seen` lists the requests that reached it. */
export async function intercepting(handler, { speaks = 'both', scripts = [], names, intercept, more } = {}) {
  const [ca, real] = [await authority(), certificate(names)];
  const seen = [];
  const onRequest = (request, response) => seen.push(request) && handler(request, response);
  const server = {
    plain: () => http.createServer(onRequest),
    h2c: () => http2.createServer(onRequest),
    http1: () => https.createServer(real.pems, onRequest),
    both: () => http2.createSecureServer({ ...real.pems, allowHTTP1: true }, onRequest),
  }[speaks]();
  const { port, connections } = await listening(server);
  const config = {
    inbounds: { proxy: PROXY },
    scripts,
    intercept: { hosts: [`target.test:${port}`], authority: ca.folder, upstreamCa: real.cert, ...intercept },
    ...more,
  };
  const engine = await start(config);
  return { engine, config, proxy: engine.address('proxy'), port, server, connections, seen, ca, real };
}

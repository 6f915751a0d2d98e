// winnow-proxy/chaff in the real Express and Hono.
import http from 'node:http';
import { getRequestListener } from '@hono/node-server';
import express from 'express';
import { Hono } from 'hono';
import { cors } from 'hono/cors';
import { describe, expect, test } from 'vitest';
import { amongChaff, createChaff, padJson, sendChaff } from '../../src/library/chaff.ts';
import { listening, tcpClient } from '../helpers/net.ts';

const DECOY = 'X-Chaff: 1\r\n';
const AT_ONCE = { minDelayMs: 0, maxDelayMs: 0 };

async function serve(listener) {
  const address = await listening(http.createServer(listener));
  return async (path, headers = '') => {
    const peer = await tcpClient(address);
    const head = 'Host: a\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: 7';
    peer.write(`POST ${path} HTTP/1.1\r\n${head}\r\n${headers}\r\n{"a":1}`);
    const wire = String(await peer.rest());
    return { size: wire.length, status: Number(wire.slice(9, 12)), body: wire.split('\r\n\r\n')[1], wire };
  };
}

function withExpress(chaff, reached) {
  const app = express().set('env', 'test');
  app.use((_request, response, next) => response.set('Access-Control-Allow-Origin', '*') && next());
  app.use(chaff.middleware, express.json(), (request, _response, next) => reached.push(request.path) && next());
  app.post('/echo', (request, response) => response.json(request.body));
  app.post('/moved', (_request, response) => response.redirect('/echo'));
  app.post('/throws', () => Promise.reject(new Error('broken')));
  return app;
}

const withHono = (overrideGlobalObjects) => (chaff, reached) => {
  const app = new Hono().onError((_error, c) => c.text('broken', 500));
  app.use(cors(), chaff.hono, (c, next) => reached.push(c.req.path) && next());
  app.post('/echo', async (c) => c.json(await c.req.json()));
  app.post('/moved', (c) => c.redirect('/echo'));
  app.post('/throws', () => Promise.reject(new Error('broken')));
  return getRequestListener(app.fetch, { overrideGlobalObjects });
};

describe.each([
  ['Express', withExpress],
  ['Hono', withHono(false)],
  ['Hono with its own Response, as serve() has it', withHono(true)],
])('%s', (_name, build) => {
  test('every outcome has the size of a decoy, which reaches no route', async () => {
    const reached = [];
    const ask = await serve(build(createChaff({ ...AT_ONCE, minBytes: 8192 }), reached));
    const paths = ['/echo', '/moved', '/throws', '/missing'];
    const [real, decoys] = [[], [await ask('/echo', DECOY)]];
    for (const path of paths) {
      real.push(await ask(path));
      decoys.push(await ask(path, DECOY));
    }
    expect(real.map(({ status }) => status)).toEqual([200, 302, 500, 404]);
    expect(real[0].body).toBe('{"a":1}');
    expect(reached).toEqual(paths);
    expect(new Set([...real, ...decoys].map(({ size }) => size)).size).toBe(1);
    expect(real[0].size).toBeGreaterThan(8192);
    for (const { body, wire } of decoys) {
      expect(JSON.parse(body)).toHaveProperty('padding');
      expect(wire).toMatch(/access-control-allow-origin: \*/i);
    }
  });
});

test('a header that later middleware adds at the last moment, as a session does, is sent and counted', async () => {
  const app = express().use(createChaff(AT_ONCE).middleware, (_request, response) => {
    const { writeHead } = response;
    response.writeHead = (...given) => writeHead.apply(response.setHeader('Set-Cookie', 'id=1'), given);
    response.json({});
  });
  const ask = await serve(app);
  const real = await ask('/');
  expect(real.wire).toContain('Set-Cookie: id=1');
  expect(real.size).toBe((await ask('/', DECOY)).size);
});

test('a responder that throws costs that connection alone', async () => {
  const chaff = createChaff({ ...AT_ONCE, responder: () => JSON.parse('{') });
  const ask = await serve((request, response) => chaff.middleware(request, response, () => response.end('real')));
  expect((await ask('/', DECOY)).wire).toBe('');
  expect((await ask('/')).body).toBe('real');
});

test('Hono off node:http fails instead of answering undisguised', async () => {
  const app = new Hono().use(createChaff().hono).get('/', (c) => c.text('real'));
  app.onError((error, c) => c.text(error.code, 500));
  expect(await (await app.request('/')).text()).toBe('EINVAL');
});

test('wrong arguments have the code EINVAL', async () => {
  const invalid = expect.objectContaining({ code: 'EINVAL' });
  const send = async () => {};
  expect(() => createChaff({ history: 0 })).toThrow(invalid);
  expect(() => padJson({ a: 1 }, 3)).toThrow(invalid);
  expect(() => padJson({ a: 1 })).toThrow(invalid);
  await expect(sendChaff(send, { meanMs: 0 })).rejects.toEqual(invalid);
  await expect(amongChaff(send, send, { meanMs: 1 })).rejects.toEqual(invalid);
});

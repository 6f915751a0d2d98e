// Chaff in Hono: a success, a failure and a decoy have one size. Needs: npm install hono @hono/node-server
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { serve } from '@hono/node-server';
import { Hono } from 'hono';
import { createChaff } from 'winnow-proxy/chaff';

let reports = 0;
const app = new Hono();
app.use(createChaff().hono);
app.post('/report', (c) => c.json({ reports: ++reports }));

const server = serve({ fetch: app.fetch, hostname: '127.0.0.1', port: 0 });
await once(server, 'listening');

/** The size of the reply on the wire. */
async function sizeOf(path, header = '') {
  const socket = connect(server.address().port, '127.0.0.1');
  socket.write(`POST ${path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n${header}\r\n`);
  return (await buffer(socket)).length;
}

const success = await sizeOf('/report');
assert.equal(await sizeOf('/missing'), success);
assert.equal(await sizeOf('/report', 'X-Chaff: 1\r\n'), success);
assert.equal(reports, 1);

server.close();

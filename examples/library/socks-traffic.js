// A SOCKS5 server that changes a stream, answers one name by itself, and counts bytes.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Transform } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { createSocksServer } from 'winnow-proxy/socks';

const target = createServer((socket) => socket.on('error', () => {}).end('hello')).listen(0, '127.0.0.1');
await once(target, 'listening');

let downloaded = 0;
const server = createSocksServer({
  commands: {
    connect(request, answer) {
      if (request.target.host === 'status.test') answer.grant().end('all is well').resume();
      else answer.proceed();
    },
  },
  stream: () => ({
    down: new Transform({ transform: (bytes, _encoding, done) => done(null, String(bytes).toUpperCase()) }),
  }),
  datagram: ({ direction, address, data }) => (direction === 'up' && address.port === 443 ? undefined : data), // No QUIC.
  onClose(_client, { down }) {
    downloaded += down;
  },
  allowPrivate: true, // The target is on loopback.
});
const proxy = await server.listen();

/** A client in brief: greeting and request in one write. */
async function visit(host, port) {
  const socket = connect(proxy);
  socket.write(Buffer.of(5, 1, 0, 5, 1, 0, 3, host.length, ...Buffer.from(host), port >> 8, port & 0xff));
  return (await buffer(socket)).toString('utf8', 12);
}

assert.equal(await visit('127.0.0.1', target.address().port), 'HELLO');
assert.equal(await visit('status.test', 80), 'all is well');

await server.close();
target.close();
assert.equal(downloaded, 5);

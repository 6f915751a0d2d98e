// An own method of authentication, on sockets that another server accepts.
import assert from 'node:assert/strict';
import { randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { createSocksServer } from 'winnow-proxy/socks';

const TOKEN_METHOD = 0x80;
const token = randomBytes(16);

const socks = createSocksServer({
  methods: {
    async [TOKEN_METHOD]({ read, write }) {
      const isRight = timingSafeEqual(await read(token.length), token);
      write(Buffer.of(isRight ? 0 : 1));
      return isRight ? 'ann' : undefined;
    },
  },
  commands: { connect: ({ client }, answer) => answer.grant().end(`hello, ${client.user}`).resume() },
});
const server = createServer(socks.accept).listen(0, '127.0.0.1');
await once(server, 'listening');

/** A client in brief: greeting, token and request in one write. */
async function visit(shown) {
  const socket = connect(server.address().port, '127.0.0.1');
  socket.write(Buffer.of(5, 1, TOKEN_METHOD, ...shown, 5, 1, 0, 1, 127, 0, 0, 1, 0, 80));
  const answer = await buffer(socket);
  return { status: answer[2], text: answer.toString('utf8', 13) };
}

assert.deepEqual(await visit(token), { status: 0, text: 'hello, ann' });
assert.deepEqual(await visit(randomBytes(16)), { status: 1, text: '' });

server.close();
await socks.close();

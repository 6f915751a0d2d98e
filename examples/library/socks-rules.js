// A SOCKS5 server with a login, a rule, its own names and a rewritten port.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { createSocksServer } from 'winnow-proxy/socks';

const wiki = createServer((socket) => socket.on('error', () => {}).end('the wiki')).listen(0, '127.0.0.1');
await once(wiki, 'listening');

const server = createSocksServer({
  users: [{ name: 'ann', password: 'secret' }],
  allow: ({ client, target }) => client.user === 'ann' && target.host.endsWith('.office.test'),
  rewrite: ({ target }) => (target.port === 80 ? { host: target.host, port: wiki.address().port } : undefined),
  resolve: async (name) => (name === 'wiki.office.test' ? ['127.0.0.1'] : []),
  allowPrivate: true, // The wiki is on loopback.
});
const proxy = await server.listen();

/** A client in brief: greeting, login and request in one write. */
async function visit(name) {
  const counted = (text) => [text.length, ...Buffer.from(text)];
  const socket = connect(proxy);
  socket.write(Buffer.of(5, 1, 2, 1, ...counted('ann'), ...counted('secret'), 5, 1, 0, 3, ...counted(name), 0, 80));
  const answer = await buffer(socket);
  return { reply: answer[5], text: answer.toString('utf8', 14) };
}

assert.deepEqual(await visit('wiki.office.test'), { reply: 0, text: 'the wiki' });
assert.deepEqual(await visit('elsewhere.test'), { reply: 2, text: '' });

await server.close();
wiki.close();

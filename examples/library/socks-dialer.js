// A local SOCKS5 server whose connections leave through a link.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { createDialer } from 'winnow-proxy';
import { createSocksServer } from 'winnow-proxy/socks';

// These two stand for a site and for the link's server, which alone knows the site's name.
const site = createServer((socket) => socket.on('error', () => {}).end('hello')).listen(0, '127.0.0.1');
await once(site, 'listening');
const remote = createSocksServer({ resolve: () => ['127.0.0.1'], allowPrivate: true });
const link = `socks5://127.0.0.1:${(await remote.listen()).port}`;

const dialer = await createDialer(link);
const server = createSocksServer({ dial: dialer.connect, resolve: 'dial' });

// A client in brief: greeting and request in one write.
const { port } = site.address();
const socket = connect(await server.listen());
socket.write(Buffer.of(5, 1, 0, 5, 1, 0, 3, 9, ...Buffer.from('site.test'), port >> 8, port & 0xff));
assert.equal((await buffer(socket)).toString('utf8', 12), 'hello');

await Promise.all([server.close(), dialer.close(), remote.close()]);
site.close();

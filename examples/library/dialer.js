// Reaches a web server through a link: by a bare connection, by node:http and by fetch.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { text } from 'node:stream/consumers';
import { createDialer, startEngine } from 'winnow-proxy';
import { encodeLink } from 'winnow-proxy/links';

// What is usually far away: a site, and a server that alone knows the site's name.
const site = http.createServer((_, response) => response.end('hello'));
await once(site.listen(0, '127.0.0.1'), 'listening');
const { port } = site.address();
const key = { method: '2022-blake3-aes-256-gcm', password: randomBytes(32).toString('base64') };
const server = await startEngine({
  inbounds: { ss: { type: 'shadowsocks', listen: '127.0.0.1:0', keys: [{ id: 'ann', ...key }] } },
  rules: [{ domain: ['site.test'], rewrite: '127.0.0.1' }],
});
const link = encodeLink({ protocol: 'shadowsocks', ...server.address('ss'), ...key });

for (const options of [{}, { mux: true }, { shape: 'constant:1mbit' }]) {
  const dialer = await createDialer(link, options);

  const connection = await dialer.connect({ host: 'site.test', port });
  connection.write('GET / HTTP/1.0\r\n\r\n');
  assert.match(await text(connection), /hello$/);

  const agent = dialer.httpAgent({ keepAlive: true });
  const [response] = await once(http.get(`http://site.test:${port}/`, { agent }), 'response');
  assert.equal(await text(response), 'hello');

  const fetched = await fetch(`http://site.test:${port}/`, { dispatcher: dialer.dispatcher() });
  assert.equal(await fetched.text(), 'hello');

  await dialer.close();
}

await server.stop();
site.close();

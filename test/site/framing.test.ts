import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:http2';
import { expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../src/net/address.ts';
import { start } from '../helpers/engine.ts';
import { tcpClient, tcpServer } from '../helpers/net.ts';
import { startDisguised } from '../helpers/site.ts';
import { socks5Connect } from '../helpers/socks.ts';

test("a site gets an HTTP/2 visitor's header bytes as they were sent, and :authority as the host", async () => {
  const seen = [];
  const site = createServer((request, response) => {
    seen.push(request.headers);
    request.resume().on('end', () => response.end());
  });
  await once(site.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void site.close());
  const { listen, ca } = await startDisguised(`127.0.0.1:${site.address().port}`);
  const session = connect(`https://${listen}`, { ca, checkServerIdentity() {} }).on('error', () => {});
  onTestFinished(() => session.destroy());
  const cookie = Buffer.from('name=Zoë').toString('latin1');
  for (const more of [{}, { ':method': 'POST' }, { host: 'other.test' }]) {
    const request = session.request({ ':authority': 'bread.test', cookie, ...more });
    await once(request.end().resume(), 'close');
  }
  expect(seen).toMatchObject(Array(3).fill({ host: 'bread.test', cookie }));
});

test('an HTTP proxy may fold a header of its answer to CONNECT', async () => {
  const proxy = await tcpServer((socket) =>
    socket.once('data', () => socket.write('HTTP/1.1 200 OK\r\nVia: 1.1 a,\r\n\t1.1 b\r\n\r\n hello')),
  );
  const client = await start({
    inbounds: { proxy: { type: 'proxy', listen: '127.0.0.1:0' } },
    outbounds: { up: { type: 'http', server: formatAddress(proxy) } },
    default: 'up',
  });
  const application = await socks5Connect(client.address('proxy'), { host: 'target.test', port: 80 });
  expect(String(await application.read(6))).toBe(' hello');
});

const CHUNKS = '2\r\nhi\r\n0\r\n\r\n';

test.each(
  [
    ['a last coding other than chunked', 'POST URL HTTP/1.1\r\nTransfer-Encoding: gzip\r\n\r\nab', /^HTTP\/1\.1 400 /],
    [
      'chunks in HTTP/1.0',
      `POST URL HTTP/1.0\r\nConnection: keep-alive\r\nTransfer-Encoding: chunked\r\n\r\n${CHUNKS}`,
      /Connection: close\r\n\r\nhi$/,
      'Content-Length: 2\r\n\r\nhi',
    ],
    ['an offer of chunks in HTTP/1.0', 'GET URL HTTP/1.0\r\nTE: chunked\r\n\r\n', /\r\n\r\nhi$/],
  ].map(([name, request, expected, rest = `Transfer-Encoding: chunked\r\n\r\n${CHUNKS}`]) => ({
    name,
    request,
    expected,
    rest,
  })),
)('the proxy answers $name and closes', async ({ request, expected, rest }) => {
  const target = await tcpServer((socket) => socket.once('data', () => socket.write(`HTTP/1.1 200 OK\r\n${rest}`)));
  const engine = await start({ inbounds: { proxy: { type: 'proxy', listen: '127.0.0.1:0' } } });
  const client = await tcpClient(engine.address('proxy'));
  client.write(request.replace('URL', `http://${formatAddress(target)}/`));
  expect(String(await client.rest())).toMatch(expected);
});

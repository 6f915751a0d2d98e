// Corners of RFC 1928, 9110 and 9112 in the proxy and the file server.
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Counters } from '../../src/base/counters.ts';
import { sockets } from '../../src/net/sockets/index.ts';
import { createOutbound } from '../../src/protocols/socks/outbound.ts';
import { start } from '../helpers/engine.ts';
import { eventually, listening, memoryLog, tcpClient, tcpServer, tempFolder } from '../helpers/net.ts';
import { authority, httpHead, httpMessage, PROXY } from '../helpers/socks.ts';

async function ask(server, head, read = httpMessage) {
  const peer = await tcpClient(server);
  peer.write(`${head}\r\nHost: a\r\n\r\n`);
  return read(peer);
}

test('the proxy asks OPTIONS of the whole server, and passes on no upgrade from HTTP/1.0', async () => {
  const site = createServer(({ url, headers }, response) => response.end(`${url} ${headers.upgrade}`));
  const url = `http://${authority(await listening(site))}`;
  const proxy = (await start({ inbounds: { proxy: { ...PROXY, allowPrivate: true } } })).address('proxy');
  expect((await ask(proxy, `OPTIONS ${url} HTTP/1.1`)).body).toBe('* undefined');
  expect((await ask(proxy, `OPTIONS ${url}/ HTTP/1.1`)).body).toBe('/ undefined');
  expect((await ask(proxy, `GET ${url} HTTP/1.0\r\nConnection: Upgrade\r\nUpgrade: other`)).body).toBe('/ undefined');
});

test('the file server takes a whole URL and "If-None-Match: *", and dates its files', async () => {
  const root = tempFolder();
  writeFileSync(join(root, 'a.txt'), 'text');
  const files = (await start({ inbounds: { files: { type: 'files', listen: '127.0.0.1:0', root } } })).address('files');
  const { body, headers } = await ask(files, 'GET http://a/a.txt HTTP/1.1');
  expect([body, headers.date]).toEqual(['text', expect.stringMatching(/ GMT$/)]);
  expect((await ask(files, 'GET /a.txt HTTP/1.1\r\nIf-None-Match: *', httpHead)).status).toBe(304);
});

test('a remote SOCKS5 proxy that names its loopback address is not taken to mean ours', async () => {
  const answers = Buffer.of(5, 0, 5, 0, 0, 1, 127, 0, 0, 1, 0, 53);
  const mock = await tcpServer((socket) => socket.resume().write(answers));
  const sentTo = [];
  const via = {
    connect: () => sockets.connect(mock, {}),
    openPackets: () => ({ attach() {}, close() {}, send: (_bytes, to) => sentTo.push(to) > 0 }),
  };
  const context = { via, log: memoryLog(), counters: new Counters() };
  const packets = createOutbound({ type: 'socks5', server: 'proxy.test:1080' }, context).openPackets({});
  packets.send(Buffer.from('a'), { host: 'site.test', port: 9 });
  await eventually(() => expect(sentTo).toEqual([{ host: 'proxy.test', port: 53 }]));
  packets.close();
});

import { once } from 'node:events';
import http2 from 'node:http2';
import { buffer } from 'node:stream/consumers';
import tls from 'node:tls';
import { expect, test } from 'vitest';
import { http2Dialer } from '../../src/carriers/http2/client.ts';
import { createDirect } from '../../src/net/direct.ts';
import { toDuplex } from '../../src/net/duplex.ts';
import { fakeResolver } from '../helpers/fake-sockets.ts';
import { eventually, listening, seededBytes, tcpEcho, tcpServer, watch } from '../helpers/net.ts';
import { echoThrough, HOME, siteFolder, startDisguised, WAYS } from '../helpers/site.ts';
import { socks5Connect } from '../helpers/socks.ts';

test('visitors that leave in the middle, or send nonsense, harm nobody', async () => {
  const port = await startDisguised({ folder: siteFolder() });
  const connect = () => http2.connect(`https://${port.listen}`, { ca: port.ca }).on('error', () => {});
  for (const leave of [(request) => request.close(http2.constants.NGHTTP2_CANCEL), (_, session) => session.destroy()]) {
    const session = connect();
    const request = session.request({ ':path': '/large.bin' }).on('error', () => {});
    await once(request, 'data');
    leave(request, session);
    await once(request.resume(), 'close');
    session.destroy();
  }
  const preface = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
  for (const bytes of ['GET /large.bin HTTP/1.1\r\nHost: a\r\n\r\n', Buffer.concat([preface, seededBytes(1, 500)])]) {
    const visitor = watch(tls.connect({ ...port.address, ca: port.ca }));
    visitor.write(bytes);
    await visitor.read(1).catch(() => {});
    visitor.socket.destroy();
  }
  const session = connect();
  const [refused] = await once(session.request({ ':method': 'CONNECT', ':authority': 'target.test:1' }), 'response');
  expect(refused[':status']).toBe(405);
  expect(String(await buffer(session.request({ ':path': '/' })))).toBe(HOME);
  session.destroy();
  await echoThrough(await port.clientOf('h2'), await tcpEcho());
  expect(port.server.log.lines.filter(({ level }) => level === 'error')).toEqual([]);
});

test('a download over HTTP/2 that is read late survives a reload of the server', async () => {
  const port = await startDisguised(undefined, { h2: WAYS.h2 });
  const accepted = [];
  const target = await tcpServer((socket) => accepted.push(watch(socket)));
  const application = await socks5Connect((await port.clientOf('h2')).address('proxy'), target);
  application.socket.pause().end('get');
  await eventually(() => expect(accepted[0]?.state).toBe('end'));
  const file = seededBytes('file', 8_000_000);
  accepted[0].socket.end(file);
  await port.server.reload(port.configOf({ h2: WAYS.h2, ws: WAYS.ws }));
  application.socket.resume();
  expect([(await application.rest()).equals(file), application.state]).toEqual([true, 'end']);
});

test.each([
  ['whole', 'end'],
  ['cut off', 'ECONNRESET'],
])('a response that is %s and still unread when its connection ends leads to %s', async (state, outcome) => {
  const file = seededBytes('file', 200_000);
  const server = http2.createServer().on('stream', (stream) => {
    stream.on('error', () => {}).resume();
    stream.respond();
    const { session } = stream;
    const hangUp = () => setImmediate(() => session.ping(() => address.connections[0].end()));
    if (state === 'whole') stream.end(file).on('close', hangUp);
    else stream.write(file, hangUp);
  });
  const address = await listening(server);
  const stream = await http2Dialer({ type: 'http2' }, createDirect(fakeResolver({}))).connect(address, {});
  stream.end();
  await eventually(() => expect(address.connections[0]?.destroyed).toBe(true));
  const received = await buffer(toDuplex(stream)).catch((error) => error);
  expect(received.code ?? (received.equals(file) && 'end')).toBe(outcome);
});

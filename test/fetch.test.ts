import http from 'node:http';
import https from 'node:https';
import { expect, onTestFinished, test } from 'vitest';
import { agentFor, fetchVia } from '../src/carriers/fetch.ts';
import { trusting } from '../src/carriers/tls/client.ts';
import { Cancellation } from '../src/net/cancellation.ts';
import { createDirect } from '../src/net/direct.ts';
import { fakeResolver } from './helpers/fake-sockets.ts';
import { closedPort, eventually, listening, seededBytes, tcpServer } from './helpers/net.ts';
import { certificate } from './helpers/tls.ts';

const direct = createDirect(fakeResolver({ 'target.test': { 4: ['127.0.0.1'] }, 'other.test': { 4: ['127.0.0.1'] } }));
const get = (url, options = {}) =>
  fetchVia(direct, url, { cancellation: new Cancellation(), maxBytes: 1e6, ...options });

async function site(scheme, handler) {
  const { pems } = certificate();
  const server = await listening(scheme === 'https' ? https.createServer(pems, handler) : http.createServer(handler));
  return { ...server, url: `${scheme}://target.test:${server.port}`, trust: trusting(pems.cert, 'cert.pem') };
}

const redirect = (response, location) => response.writeHead(302, { location }).end();

test.each(['http', 'https'])('%s carries a request and its answer whole, and lets go of the socket', async (scheme) => {
  const { url, port, trust, connections } = await site(scheme, (request, response) => {
    const { method, url, headers } = request;
    request.pipe(response.writeHead(418, { asked: `${method} ${url} ${headers.host} ${headers.authorization}` }));
  });
  const body = seededBytes('body', 1e6);
  const fetched = await get(`${url.replace('//', '//ann:p%40%@')}/a?b#c`, { trust, method: 'POST', body });
  expect(fetched.headers.asked).toBe(`POST /a?b target.test:${port} Basic ${btoa('ann:p@%')}`);
  expect([fetched.status, fetched.body.equals(body)]).toEqual([418, true]);
  await eventually(() => expect(connections[0].destroyed).toBe(true));
});

test.each(['http', 'https'])('%s with an agent keeps its connection', async (scheme) => {
  const { url, trust, connections } = await site(scheme, (request, response) => response.end(request.url));
  const agent = agentFor();
  onTestFinished(() => agent.destroy());
  for (const path of ['/a', '/b', '/c']) expect(`${(await get(url + path, { trust, agent })).body}`).toBe(path);
  expect(connections).toHaveLength(1);
  agent.destroy();
  await eventually(() => expect(connections[0].destroyed).toBe(true));
});

test('a certificate has to be trusted, and for that name', async () => {
  const { url, trust } = await site('https', (_, response) => response.end());
  await expect(get(url)).rejects.toMatchObject({ code: 'DEPTH_ZERO_SELF_SIGNED_CERT' });
  await expect(get(url.replace('target', 'other'), { trust })).rejects.toMatchObject({
    code: 'ERR_TLS_CERT_ALTNAME_INVALID',
  });
});

test('redirects are followed on request, five at most, without the password and never out of HTTPS', async () => {
  const end = await site('http', (request, response) => response.end(request.headers.authorization ?? 'anonymous'));
  const hop = ({ url }, response) => redirect(response, url === '/1' ? end.url : `/${url.slice(1) - 1}`);
  const [plain, secure] = [await site('http', hop), await site('https', hop)];
  const options = { followsRedirects: true, trust: secure.trust };
  expect((await get(`${plain.url}/1`)).status).toBe(302);
  expect(`${(await get(`${plain.url.replace('//', '//a:b@')}/5`, options)).body}`).toBe('anonymous');
  await expect(get(`${plain.url}/6`, options)).rejects.toThrow('more than 5 redirects');
  await expect(get(`${secure.url}/2`, options)).rejects.toThrow('leaves HTTPS');
});

test.each([
  ['is too long', `HTTP/1.1 200 OK\r\n\r\n${'a'.repeat(11)}`, 'longer than 10 bytes'],
  ['is cut short', 'HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nabc', 'aborted'],
  ['is no HTTP', 'SSH-2.0\r\n', 'Parse Error'],
  ['switches protocols', 'HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: a\r\n\r\n', 'left HTTP'],
  ['never comes', '', 'hang up'],
])('an answer that %s fails', async (_, answer, message) => {
  const { port } = await tcpServer((socket) => socket.once('data', () => socket.end(answer)));
  await expect(get(`http://127.0.0.1:${port}`, { maxBytes: 10 })).rejects.toThrow(message);
});

test.each(['http', 'https'])('cancelling ends the wait for a silent %s server, and the connection', async (scheme) => {
  const cancellation = new Cancellation();
  const { port, connections } = await tcpServer((socket) => socket.once('data', () => cancellation.cancel()));
  await expect(get(`${scheme}://127.0.0.1:${port}`, { cancellation })).rejects.toMatchObject({ code: 'ECANCELED' });
  await eventually(() => expect(connections[0].destroyed).toBe(true));
});

test('a failed dial and another scheme are errors', async () => {
  await expect(get(`http://127.0.0.1:${(await closedPort()).port}`)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
  await expect(get('file:///list')).rejects.toMatchObject({ code: 'EUNSUPPORTED' });
});

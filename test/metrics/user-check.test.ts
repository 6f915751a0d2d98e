import http from 'node:http';
import { expect, test, vi } from 'vitest';
import { stoppedClock } from '../helpers/clock.ts';
import { start } from '../helpers/engine.ts';
import { listening, tcpClient, tcpEcho } from '../helpers/net.ts';
import {
  basicHeader,
  CONNECT,
  httpConnectRequest,
  PROXY,
  socks5Ask,
  socks5Connect,
  socks5Greeting,
  socks5Login,
} from '../helpers/socks.ts';

const ANN = { name: 'ann & co', password: 'first' };
const BOB = { name: 'bob', password: 'second' };
const soon = (check) => vi.waitFor(check, { timeout: 15_000, interval: 10 });
const knowsAnn = (response, { token }) =>
  token === Buffer.from(ANN.password).toString('hex') ? response.end('7\n') : response.writeHead(400).end('no');

async function startChecked(answer, { check = {}, inbound = {}, ...config } = {}) {
  const asked = [];
  const { host, port } = await listening(
    http.createServer((request, response) => {
      asked.push(Object.fromEntries(new URL(request.url, 'http://mock').searchParams));
      answer(response, asked.at(-1));
    }),
  );
  const userCheck = { url: `http://${host}:${port}/check?node=a`, timeout: '5m', ...check };
  const engine = await start({ inbounds: { proxy: { ...PROXY, userCheck, ...inbound } }, ...config });
  const proxy = engine.address('proxy');
  async function admits(user) {
    const peer = await tcpClient(proxy);
    peer.write(Buffer.concat([socks5Greeting(user), socks5Login(user)]));
    return (await peer.read(4))[3] === 0;
  }
  return { engine, proxy, asked, admits };
}

test('admits over SOCKS5 and HTTP whom the service knows, under its id', async () => {
  const { engine, proxy, asked, admits } = await startChecked(knowsAnn, { inbound: { users: [BOB] } });
  const target = await tcpEcho();
  const peer = await socks5Connect(proxy, target, { user: ANN });
  peer.write('hello');
  await peer.read(5);
  const web = await listening(http.createServer((_, response) => response.end()));
  const plain = `GET http://${web.host}:${web.port}/ HTTP/1.1\r\nHost: web\r\n${basicHeader(ANN)}\r\n`;
  for (const [request, status] of [
    [httpConnectRequest(target, ANN), '200'],
    [plain, '200'],
    [httpConnectRequest(target), '407'],
  ]) {
    const client = await tcpClient(proxy);
    client.write(request);
    expect(String(await client.read(12))).toBe(`HTTP/1.1 ${status}`);
  }
  expect(await admits(BOB)).toBe(true);
  expect(asked).toEqual([{ node: 'a', token: '6669727374', user: ANN.name }]);
  expect((await engine.measure()).totals.map(({ key }) => key)).toContain('external:7');
});

test('rules see the id', async () => {
  const rules = [{ key: ['external:bob'], use: 'block' }];
  const { proxy } = await startChecked((response, { user }) => response.end(user), { rules });
  const codeFor = async (user) => (await socks5Ask(proxy, CONNECT, await tcpEcho(), { user })).reply.code;
  expect([await codeFor(ANN), await codeFor(BOB)]).toEqual([0, 2]);
});

test('remembers yes for an hour, and no for half of one', async () => {
  const pass = stoppedClock();
  const { asked, admits } = await startChecked(knowsAnn, { inbound: { handshakeTimeout: '1d' } });
  const counts = [];
  for (const minutes of [0, 29, 2, 28, 1]) {
    pass(minutes * 60_000);
    expect([await admits(ANN), await admits(BOB)]).toEqual([true, false]);
    counts.push(asked.map(({ user }) => user[0]).join(''));
  }
  expect(counts).toEqual(['ab', 'ab', 'abb', 'abb', 'abba']);
});

test('asks once for a user, and for 64 users at most at a time', async () => {
  const waiting = [];
  const { asked, admits } = await startChecked((response) => waiting.push(response));
  const users = [ANN, ANN, ANN, ...Array.from({ length: 63 }, (_, n) => ({ name: 'u', password: `p${n}` }))];
  const logins = users.map(admits);
  await soon(() => expect(asked).toHaveLength(64));
  expect(await admits(BOB)).toBe(false);
  for (const response of waiting) response.end('1');
  expect(await Promise.all(logins)).not.toContain(false);
  expect(asked).toHaveLength(64);
});

test.for([
  ['fails', (response) => response.writeHead(503).end()],
  ['hangs up', (response) => response.destroy()],
  ['gives no id', (response) => response.end()],
  ['gives a page', (response) => response.end('<html>\n<body>')],
  ['says too much', (response) => response.end('x'.repeat(100_000))],
])('refuses while the service %s, and soon asks again', async ([, broken]) => {
  const pass = stoppedClock();
  let answer = broken;
  const { engine, admits } = await startChecked((...args) => answer(...args));
  expect(await admits(ANN)).toBe(false);
  expect(JSON.stringify(engine.log.lines)).toContain('check of users has failed');
  expect(JSON.stringify(engine.log.lines)).not.toMatch(/first|6669727374/);
  answer = knowsAnn;
  pass(2001);
  expect(await admits(ANN)).toBe(true);
});

test('refuses when the service is silent', async () => {
  const { admits } = await startChecked(() => {}, { check: { timeout: '20ms' } });
  expect(await admits(ANN)).toBe(false);
});

test('refuses a config that would expose passwords or go round the check', async () => {
  await expect(startChecked(knowsAnn, { check: { url: 'http://users.test/' } })).rejects.toThrow('https://');
  await expect(startChecked(knowsAnn, { inbound: { udpWithoutAssociation: true } })).rejects.toThrow('userCheck');
});

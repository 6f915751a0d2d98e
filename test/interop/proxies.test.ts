// Proxy outbounds, the HTTPS proxy and Shadowsocks none against other programs, and a chain through several.
import { createServer } from 'node:http';
import { describe, expect, test } from 'vitest';
import { startClient, startServer } from '../helpers/engine.ts';
import { LOGIN, startChain, startHop } from '../helpers/hops.ts';
import { closedPort, eventually, listening, seededBytes, tcpEcho, udpEcho } from '../helpers/net.ts';
import { authority, CONNECT, socks5Ask, socks5Associate, socks5Connect, USER } from '../helpers/socks.ts';
import { findProgram, nextAddress, run, startListener, TARGET } from '../peers/process.ts';
import { clients, keyFor, servers } from '../peers/shadowsocks.ts';
import {
  expectDatagrams,
  expectHalfClose,
  expectSameBytes,
  expectStreams,
  resolver,
  running,
  tcpTap,
} from './helpers.ts';

function microsocks(user?) {
  const address = nextAddress();
  const flags = ['-i', address.host, '-p', address.port, ...(user ? ['-u', user.name, '-P', user.password] : [])];
  return running(startListener(findProgram('microsocks'), address, () => flags, ['tcp']));
}

const socks5 = (server, login = {}) => ({ type: 'socks5', server: authority(server), ...login });
const shadowsocks = (server, key) => ({ type: 'shadowsocks', server: authority(server), ...key });

describe('microsocks', () => {
  test('relays with and without a login', async () => {
    await expectStreams((await startChain([socks5(await microsocks())])).proxy);
    await expectStreams((await startChain([socks5(await microsocks(USER), LOGIN)])).proxy);
  });

  test('refuses a wrong password, which is logged', async () => {
    const client = await startChain([socks5(await microsocks(USER), { ...LOGIN, password: 'wrong' })]);
    expect((await socks5Ask(client.proxy, CONNECT, await tcpEcho())).reply.code).toBe(1);
    expect(client.log.lines).toContainEqual(expect.objectContaining({ level: 'warn', cause: 'EAUTH' }));
  });

  test('reports a closed port, and is not blamed for it', async () => {
    const client = await startChain([socks5(await microsocks())]);
    expect((await socks5Ask(client.proxy, CONNECT, await closedPort())).reply.code).toBe(5);
    expect(client.log.lines.filter(({ level }) => level === 'warn')).toEqual([]);
  });

  test('has no UDP, so datagrams are dropped with a warning', async () => {
    const [client, echo] = [await startChain([socks5(await microsocks())]), await udpEcho()];
    (await socks5Associate(client.proxy)).send('ping', echo);
    const warning = expect.objectContaining({ level: 'warn', cause: 'EUNSUPPORTED' });
    await eventually(() => expect(client.log.lines).toContainEqual(warning));
    expect(echo.inbox).toEqual([]);
  });
});

test.each(Object.keys(clients))('the SOCKS5 port of the %s client carries our datagrams', async (peer) => {
  const key = keyFor('aes-256-gcm');
  const server = await startServer([key], {}, { resolver });
  const { proxy } = await startChain([socks5(await running(clients[peer](server.address('ss'), key)))]);
  await expectStreams(proxy, [1000]);
  await expectDatagrams(proxy);
});

test('a chain of three hops: microsocks, libev and an HTTPS proxy', async () => {
  const key = keyFor('chacha20-ietf-poly1305');
  const https = await startHop('https', {}, { resolver });
  const hops = [await microsocks(USER), await running(servers.libev([key])), https.address];
  const [first, second, third] = await Promise.all(hops.map(tcpTap));
  const chain = [socks5(first, LOGIN), shadowsocks(second, key), { ...https.outbound, server: authority(third) }];
  const { proxy } = await startChain(chain);
  await expectStreams(proxy);

  const app = await socks5Connect(proxy, { host: TARGET.name, port: (await tcpEcho(TARGET.ipv4)).port });
  app.write('for the target alone');
  await app.read(20);
  for (const { connections, segments } of [first, second, third]) {
    expect(connections).toHaveLength(5);
    expect(Buffer.concat(segments.up).includes('for the target alone')).toBe(false);
  }
});

test('a chain that ends in libev carries UDP through every hop', async () => {
  const key = keyFor('aes-128-gcm');
  const chain = [
    socks5(await microsocks()),
    (await startHop('socks5 with frames')).outbound,
    shadowsocks(await running(servers.libev([key])), key),
  ];
  await expectDatagrams((await startChain(chain)).proxy);
});

describe('Shadowsocks none', () => {
  const key = { method: 'none', password: '' };
  async function expectAll(proxy) {
    await expectStreams(proxy);
    await expectHalfClose(proxy);
    await expectDatagrams(proxy);
  }

  test('to the rust server', async () => {
    await expectAll((await startClient(await running(servers.rust([key])), key)).address('proxy'));
  });

  test('from the rust client', async () => {
    await expectAll(await running(clients.rust((await startServer([key], {}, { resolver })).address('ss'), key)));
  });
});

test.each([
  ['plain requests', []],
  ['CONNECT', ['--proxytunnel']],
])('curl uses the HTTPS proxy for %s', async (_, mode) => {
  const page = seededBytes('page', 5_000_000);
  const site = await listening(
    createServer((_request, response) => response.end(page)),
    TARGET.ipv4,
  );
  const { address, tls } = await startHop('https', {}, { resolver });
  const url = `http://${TARGET.name}:${site.port}/`;
  const proxy = ['--proxy', `https://${authority(address)}`, '--proxy-cacert', tls.cert, '--noproxy', '', ...mode];
  const curl = (password) => {
    const flags = [
      '--disable',
      '--silent',
      '--fail',
      '--write-out',
      '%{stderr}status %{http_code} %{http_connect}',
      '--proxy-user',
      `${USER.name}:${password}`,
    ];
    return run(findProgram('curl'), [...flags, ...proxy, url, url], { encoding: 'buffer', maxBuffer: 3 * page.length });
  };
  expectSameBytes((await curl(USER.password)).stdout, Buffer.concat([page, page]));
  await expect(curl('wrong')).rejects.toThrow(/status (407 000|000 407)/);
});

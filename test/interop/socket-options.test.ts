// The kernel is the witness: `ss` for what a socket has set, and the peer for what arrives.
import { readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { dataPath } from '../../src/net/core.ts';
import { start, startServer } from '../helpers/engine.ts';
import { fakeResolver } from '../helpers/fake-sockets.ts';
import { eventually, tcpClient, tcpEcho, tcpServer, udpEcho } from '../helpers/net.ts';
import { ask, clientWith, KEY, shadowsocksAt } from '../helpers/outbounds.ts';
import { authority, BIND, CONNECT, PROXY, socks5Ask, socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { requireNamespace, run, TARGET } from '../peers/process.ts';
import { expectEcho, expectHalfClose, expectStreams, resolver } from './helpers.ts';

requireNamespace();

const isNative = dataPath.name === 'native';
const direct = (socket) => clientWith({ out: { type: 'direct', socket } });
const ss = async (flags, filter) => (await run('ss', [`-Hn${flags}`, filter])).stdout;
const warnings = ({ log }) => log.lines.filter(({ level }) => level === 'warn');

async function connectedTo(client, echo) {
  const app = await socks5Connect(client.proxy, echo);
  await expectEcho(app, [100]);
  return app;
}

/** The address that a datagram through `client` leaves from. */
async function datagramSource(client, host) {
  const [app, echo] = [await socks5Associate(client.proxy), await udpEcho(host)];
  app.send('ping', echo);
  await app.next();
  return echo.inbox[0];
}

const boundAt = async (client, host) => (await socks5Ask(client.proxy, BIND, { host, port: 1 })).reply;

describe('source', () => {
  test.each([
    ['127.0.0.1', '198.51.100.2'],
    ['::1', TARGET.ipv6],
  ])('TCP, UDP and BIND towards %s use %s', async (host, source) => {
    const client = await direct({ sourceIpv4: '198.51.100.2', sourceIpv6: TARGET.ipv6 });
    const echo = await tcpEcho(host);
    await connectedTo(client, echo);
    expect(echo.connections[0].remoteAddress).toBe(source);
    expect((await datagramSource(client, host)).host).toBe(source);
    expect((await boundAt(client, host)).host).toBe(source);
    expect(warnings(client)).toEqual([]);
  });

  test.each([{ sourceIpv4: '203.0.113.9' }, ...(isNative ? [{ interface: 'absent0' }] : [])])(
    'with %j, which the machine lacks, nothing is sent',
    async (socket) => {
      const [client, echo, udp] = [await direct(socket), await tcpEcho(), await udpEcho()];
      expect(warnings(client)).toMatchObject([{ message: expect.stringContaining('nothing is sent'), ...socket }]);
      const app = await socks5Associate(client.proxy);
      app.send('ping', udp);
      expect((await socks5Ask(client.proxy, CONNECT, echo)).reply.code).not.toBe(0);
      expect((await boundAt(client, '127.0.0.1')).code).not.toBe(0);
      await expect(app.next(200)).rejects.toThrow();
      expect([echo.connections, udp.inbox]).toEqual([[], []]);
    },
  );
});

test.each([
  [undefined, /keepalive,(5\d|60|1min)/],
  ['10m', /keepalive,(9|10)min/],
])('keepAlive %s reaches dialled and accepted sockets', async (keepAlive, timer) => {
  const socket = { keepAlive };
  const server = (await startServer([KEY], { socket })).address('ss');
  await connectedTo(await clientWith({ out: shadowsocksAt(server, { socket }) }), await tcpEcho());
  for (const end of ['sport', 'dport']) {
    await eventually(async () => expect(await ss('to', `${end} = :${server.port}`)).toMatch(timer));
  }
});

test('keepAlive false reaches them too', async () => {
  const socket = { keepAlive: false };
  const [server, echo] = [(await startServer([KEY], { socket })).address('ss'), await tcpEcho()];
  await connectedTo(await clientWith({ out: shadowsocksAt(server, { socket }) }), echo);
  // The server's own dial is younger, and has the default.
  await eventually(async () => expect(await ss('to', `dport = :${echo.port}`)).toContain('keepalive'));
  const both = await ss('to', `sport = :${server.port} or dport = :${server.port}`);
  expect(both.match(/ESTAB/g)).toHaveLength(2);
  expect(both).not.toContain('keepalive');
});

test.each([true, false])('ipv6Only: %s', async (ipv6Only) => {
  const { port } = (await startServer([KEY], { listen: '[::]:0', socket: { ipv6Only } })).address('ss');
  for (const network of 'tu')
    expect(await ss(`le${network}`, `sport = :${port}`)).toContain(`v6only:${Number(ipv6Only)}`);
});

describe.runIf(isNative)('with the native core', () => {
  test.each([
    [{ mark: 0xfedc_ba98 }, 'fwmark:0xfedcba98'],
    [{ interface: 'lo' }, '%lo:'],
  ])('%j is on TCP, UDP and BIND sockets', async (socket, shown) => {
    const [client, echo] = [await direct(socket), await tcpEcho()];
    await connectedTo(client, echo);
    expect(await ss('te', `dport = :${echo.port}`)).toContain(shown);
    expect(await ss('uae', `sport = :${(await datagramSource(client)).port}`)).toContain(shown);
    expect(await ss('tle', `sport = :${(await boundAt(client, '127.0.0.1')).port}`)).toContain(shown);
  });

  test('a mark without the privilege is an error', async () => {
    const code = `import('./src/routing/outbounds/socket-options.ts').then((it) => it.outboundSocketOptions({ mark: 1 }))`;
    const dropped = ['--bounding-set=-net_admin,-net_raw', process.execPath, '--import', 'tsx', '-e', code];
    await expect(run('setpriv', dropped)).rejects.toThrow('mark cannot be set: it needs root or CAP_NET_ADMIN');
  });

  test('mptcp is agreed between our two ends, and falls back with others', async () => {
    const socket = { mptcp: true, sourceIpv4: '127.0.0.7' };
    const server = (await startServer([KEY], { socket: { mptcp: true } })).address('ss');
    await connectedTo(await clientWith({ out: shadowsocksAt(server, { socket }) }), await tcpEcho());
    for (const end of ['sport', 'dport']) expect(await ss('Mi', `${end} = :${server.port}`)).toContain('remote_key');
    await connectedTo(await direct(socket), await tcpEcho());
  });

  describe('fastOpen', () => {
    const SYSCTL = '/proc/sys/net/ipv4/tcp_fastopen';
    const socket = { fastOpen: true };

    function setSysctl(value) {
      const before = readFileSync(SYSCTL);
      writeFileSync(SYSCTL, String(value));
      onTestFinished(() => writeFileSync(SYSCTL, before));
    }

    /** A client whose kernel holds a cookie of the server `a`, so that dials to it return before any handshake. */
    async function primed(outboundsFor = (a) => ({ out: a }), host = '127.0.0.1', options = {}) {
      setSysctl(3);
      const server = await startServer([KEY], { socket, listen: `${host}:0` }, { resolver });
      const address = server.address('ss');
      const client = await clientWith(outboundsFor(shadowsocksAt(address, { socket }), address), options);
      const echo = await tcpEcho();
      await connectedTo(client, echo);
      await connectedTo(client, echo);
      // The counter that follows is of the whole namespace, where no other test uses Fast Open.
      const before = acceptedInSyn();
      await connectedTo(client, echo);
      expect(acceptedInSyn()).toBe(before + 1);
      return { server, address, client, echo };
    }

    function acceptedInSyn() {
      const [names, values] = readFileSync('/proc/net/netstat', 'latin1')
        .split('\n')
        .map((line) => line.split(' '));
      return Number(values[names.indexOf('TCPFastOpenPassive')]);
    }

    async function failingOver(host?) {
      const b = shadowsocksAt((await startServer([KEY])).address('ss'));
      return primed((a) => ({ a, b, out: { type: 'failover', of: ['a', 'b'] } }), host);
    }

    test('carries every kind of stream, also when the target speaks first', async () => {
      const { client } = await primed();
      await expectStreams(client.proxy, [1, 1_000_000]);
      await expectHalfClose(client.proxy);
    });

    test('a request that ends at once is not cut off', async () => {
      const { address, echo } = await primed();
      const tunnel = { type: 'tunnel', listen: '127.0.0.1:0', target: authority(echo) };
      const client = await start({
        inbounds: { tunnel },
        outbounds: { out: shadowsocksAt(address, { socket }) },
        default: 'out',
      });
      const app = await tcpClient(client.address('tunnel'));
      app.socket.end('all of it');
      expect(String(await app.rest())).toBe('all of it');
    });

    test('direct waits for no bytes from a client whose target speaks first', async () => {
      await primed();
      const target = await tcpServer((peer) => peer.end('220 ready'));
      expect(String(await (await socks5Connect((await direct(socket)).proxy, target)).rest())).toBe('220 ready');
    });

    test('a stopped server fails over with no connection lost', async () => {
      const { server, client, echo } = await failingOver();
      await server.stop();
      const apps = await Promise.all(Array.from({ length: 10 }, () => socks5Connect(client.proxy, echo)));
      await Promise.all(apps.map((app) => expectEcho(app, [1_000_000])));
      expect(client.changes()).toContain('a: a member has failed');
    });

    test('so does one whose packets vanish', async () => {
      const { address, client, echo } = await failingOver('127.0.9.1');
      // Replies from the server's port get no route. The rule has to come before that of the local table.
      const drop = ['pref', '1', 'from', address.host, 'sport', String(address.port), 'blackhole'];
      await run('ip', ['rule', 'add', 'pref', '2', 'table', 'local']);
      await run('ip', ['rule', 'del', 'pref', '0']).catch(() => {});
      await run('ip', ['rule', 'add', ...drop]);
      onTestFinished(() => run('ip', ['rule', 'del', ...drop]));
      expect(String(await (await ask(client, echo)).read(4))).toBe('who?');
      expect(client.changes()).toContain('b: the group now uses another member');
    });

    test("a name's next address is tried when the first has died", async () => {
      const names = { resolver: fakeResolver({ 'server.test': { 4: ['127.0.9.2', '127.0.9.3'] } }) };
      const byName = (a, { port }) => ({ out: { ...a, server: `server.test:${port}` } });
      const { server, address, client, echo } = await primed(byName, '127.0.9.2', names);
      await server.stop();
      await startServer([KEY], { listen: `127.0.9.3:${address.port}` });
      await connectedTo(client, echo);
    });

    test('says so when the sysctl keeps it off', async () => {
      setSysctl(1);
      const server = await start({ inbounds: { proxy: { ...PROXY, socket } } });
      expect(warnings(server)).toMatchObject([
        { message: 'fastOpen stays off', cause: 'set the sysctl net.ipv4.tcp_fastopen to 3' },
      ]);
    });
  });
});

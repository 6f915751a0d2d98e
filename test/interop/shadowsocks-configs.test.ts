// One file, given to the real program and to winnow. The same real peer has to work with both.
import { describe, expect, test } from 'vitest';
import { PROGRAMS } from '../../src/config/dialects/shadowsocks/index.ts';
import { loadConfig } from '../../src/config/load.ts';
import { openSource } from '../../src/config/source.ts';
import { fileWith } from '../helpers/dialects.ts';
import { start } from '../helpers/engine.ts';
import { tcpClient, tcpEcho, tcpServer } from '../helpers/net.ts';
import { socks5Connect } from '../helpers/socks.ts';
import { findProgram, nextAddress, startListener, TARGET } from '../peers/process.ts';
import { clients, identityKeyFor, keyFor, servers } from '../peers/shadowsocks.ts';
import { expectDatagrams, expectEcho, expectStreams, resolver, running, tcpTap } from './helpers.ts';

const SIZES = [1, 100_000];
const KEY = keyFor('aes-256-gcm');
const mode = 'tcp_and_udp';

/** A peer for each of libev's and shadowsocks-rust's programs. */
const peerOf = (program) => (program.includes('-') ? 'libev' : 'rust');

async function expectWorks(starting) {
  const proxy = await running(starting);
  await expectStreams(proxy, SIZES);
  await expectDatagrams(proxy);
}

/** libev listens before its plugin does. */
async function expectWorksOnceUp(proxy) {
  await expect.poll(() => reaches(proxy, TARGET.ipv4), { timeout: 10_000 }).toBe(true);
  await expectStreams(proxy, SIZES);
  await expectDatagrams(proxy);
}

/** Whether a target at `host` is reached through `proxy`. */
async function reaches(proxy, host, name = host) {
  const { port } = await tcpServer((socket) => socket.end('hello'), host);
  const app = await socks5Connect(proxy, { host: name, port });
  return String(await app.rest().catch(() => '')) === 'hello';
}

describe.each(['the original', 'winnow'])('%s', (who) => {
  /** winnow is not told the program, unless the content cannot show it. */
  async function run(program, content, address, isTold = false) {
    const file = fileWith(content);
    if (who !== 'winnow') return running(startListener(findProgram(program), address, () => ['-c', file], ['tcp']));
    const { config } = await loadConfig(openSource(file, isTold ? PROGRAMS[program] : {}));
    await start(config, { resolver });
    return address;
  }

  test("a libev server's file in the shape of Debian's", async () => {
    const address = nextAddress();
    const file = {
      server: ['::1', '127.0.0.1'],
      mode,
      server_port: address.port,
      local_port: 1080,
      timeout: 86400,
      ...KEY,
    };
    await run('ss-server', file, address);
    for (const host of file.server) await expectWorks(clients.libev({ ...address, host }, KEY));
  });

  test("a libev client's file, and with tunnel_address a tunnel's", async () => {
    const server = await running(servers.libev([KEY]));
    const fileFor = ({ port }) => ({
      server: server.host,
      server_port: `${server.port}`,
      local_port: port,
      mode,
      ...KEY,
    });
    const [proxy, tunnel, echo] = [nextAddress(), nextAddress(), await tcpEcho(TARGET.ipv4)];
    await run('ss-local', fileFor(proxy), proxy);
    await expectStreams(proxy, SIZES);
    await expectDatagrams(proxy);
    await run('ss-tunnel', { ...fileFor(tunnel), tunnel_address: `${echo.host}:${echo.port}` }, tunnel);
    await expectEcho(await tcpClient(tunnel), SIZES);
  });

  test("a libev server's file with a plugin on both wildcards", async () => {
    const address = nextAddress();
    const common = { server_port: address.port, mode, plugin_opts: 'obfs=http', ...KEY };
    await run('ss-server', { ...common, server: ['::0', '0.0.0.0'], plugin: findProgram('obfs-server') }, address);
    for (const server of ['127.0.0.1', '::1']) {
      const proxy = nextAddress();
      const file = fileWith({
        ...common,
        server,
        local_address: proxy.host,
        local_port: proxy.port,
        plugin: findProgram('obfs-local'),
      });
      await running(startListener(findProgram('ss-local'), proxy, () => ['-c', file], ['tcp']));
      await expectWorksOnceUp(proxy);
    }
  });

  test.each(['ss-local', 'sslocal'])('%s sends UDP past its plugin', async (program) => {
    const [address, proxy] = [nextAddress(), nextAddress()];
    const common = { server: address.host, server_port: address.port, mode, plugin_opts: 'obfs=http', ...KEY };
    const file = fileWith({ ...common, plugin: findProgram('obfs-server') });
    await running(startListener(findProgram('ss-server'), address, () => ['-c', file], ['tcp']));
    const local = { local_address: proxy.host, local_port: proxy.port, plugin: findProgram('obfs-local') };
    await run(program, { ...common, ...local }, proxy, true);
    await expectWorksOnceUp(proxy);
  });

  test("a rust server's JSON5, with two ports and users", async () => {
    const [first, second] = [nextAddress(), nextAddress()];
    const user = identityKeyFor('2022-blake3-aes-256-gcm', 'ann');
    const [identity, own] = user.password.split(':');
    const text = `{ mode: '${mode}', // for both
      servers: [
        { address: '127.0.0.1', port: ${first.port}, method: '${KEY.method}', password: '${KEY.password}' },
        { server: '127.0.0.1', server_port: ${second.port}, method: '${user.method}', password: '${identity}',
          users: [{ name: 'ann', password: '${own}' },] },
      ] }`;
    await run('ssserver', text, second);
    await expectWorks(clients.rust(first, KEY));
    await expectWorks(clients.rust(second, user));
  });

  test("a rust client's file, with two locals", async () => {
    const server = await running(servers.rust([KEY]));
    const [proxy, tunnel, echo] = [nextAddress(), nextAddress(), await tcpEcho(TARGET.ipv4)];
    const forward = { protocol: 'tunnel', forward_address: echo.host, forward_port: echo.port };
    const locals = [
      { local_port: proxy.port, mode },
      { local_port: tunnel.port, ...forward },
    ];
    await run('sslocal', { servers: [{ server: server.host, server_port: server.port, ...KEY }], locals }, tunnel);
    await expectStreams(proxy, SIZES);
    await expectDatagrams(proxy);
    await expectEcho(await tcpClient(tunnel), SIZES);
  });

  test.each(['ss-server', 'ssserver'])('the ACL of %s blocks a network, by address and by name', async (program) => {
    const address = nextAddress();
    const acl = fileWith(`[accept_all]\n[outbound_block_list]\n${TARGET.ipv4}/32\n`, 'server.acl');
    await run(program, { server: address.host, server_port: address.port, acl, ...KEY }, address, true);
    const proxy = await running(clients[peerOf(program)](address, KEY));
    const reached = [[TARGET.ipv6], ['127.0.0.1'], [TARGET.ipv4], [TARGET.ipv4, TARGET.name]].map((target) =>
      reaches(proxy, ...target),
    );
    expect(await Promise.all(reached)).toEqual([true, true, false, false]);
  });

  test.each([
    ['ss-local', [false, true, false]],
    ['sslocal', [false, true, true]],
  ])('the ACL of %s decides what passes the server', async (program, expected) => {
    const tap = await tcpTap(await running(servers.libev([KEY])));
    const proxy = nextAddress();
    const acl = fileWith(`[bypass_list]\n${TARGET.ipv4}\n^target\\.\n[proxy_list]\n\\.test$\n`, 'client.acl');
    await run(program, { server: tap.host, server_port: tap.port, local_port: proxy.port, acl, ...KEY }, proxy, true);
    const passed = [];
    for (const target of [[TARGET.ipv4], [TARGET.ipv6], [TARGET.ipv4, TARGET.name]]) {
      const before = tap.segments.down.length;
      expect(await reaches(proxy, ...target)).toBe(true);
      passed.push(tap.segments.down.length > before);
    }
    expect(passed).toEqual(expected);
  });
});

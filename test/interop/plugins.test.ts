import { describe, expect, test } from 'vitest';
import { startClient, startServer } from '../helpers/engine.ts';
import { eventually } from '../helpers/net.ts';
import { findProgram } from '../peers/process.ts';
import { clients, keyFor, servers } from '../peers/shadowsocks.ts';
import { expectDatagrams, expectStreams, resolver, running, tcpTap } from './helpers.ts';

const KEY = keyFor('chacha20-ietf-poly1305');
const SIZES = [1, 0x4000, 1_000_001];

const PLUGINS = [
  {
    name: 'simple-obfs, HTTP',
    server: ['obfs-server', 'obfs=http'],
    client: ['obfs-local', 'obfs=http;obfs-host=example.com'],
    opening: /^GET \/ HTTP/,
  },
  {
    name: 'simple-obfs, TLS',
    server: ['obfs-server', 'obfs=tls'],
    client: ['obfs-local', 'obfs=tls;obfs-host=example.com'],
    opening: /example\.com/,
  },
  {
    name: 'v2ray-plugin',
    server: ['ss-v2ray-plugin', 'server;path=/feed'],
    client: ['ss-v2ray-plugin', 'path=/feed'],
    opening: /^GET \/feed HTTP/,
  },
];

const carrier = ([name, options], more = {}) => ({
  carriers: [{ type: 'plugin', program: findProgram(name), options, ...more }],
});
const libevKey = ([name, options]) => ({ ...KEY, plugin: findProgram(name), plugin_opts: options });

describe.each(PLUGINS)('$name', ({ server: far, client: near, opening }) => {
  test("before our server, with libev's client", async () => {
    const server = await startServer([KEY], carrier(far), { resolver });
    const proxy = await running(clients.libev(server.address('ss'), libevKey(near)));
    // libev listens before its plugin does.
    await eventually(() => expectStreams(proxy, [1]));
    await expectStreams(proxy, SIZES);
    await expectDatagrams(proxy);
  });

  test("behind our client, with libev's server", async () => {
    const server = await running(servers.libev([libevKey(far)]));
    const proxy = (await startClient(server, { ...KEY, ...carrier(near, { directUdp: true }) })).address('proxy');
    await expectStreams(proxy, SIZES);
    await expectDatagrams(proxy);
  });

  test('on every address, it is reached over both families, and only in disguise', async () => {
    const { port } = (await startServer([KEY], { listen: ':0', ...carrier(far) }, { resolver })).address('ss');
    for (const host of ['127.0.0.1', '::1']) {
      const tap = await tcpTap({ host, port });
      await expectStreams((await startClient(tap, { ...KEY, ...carrier(near) })).address('proxy'), [1000]);
      expect(tap.segments.up[0].toString('latin1')).toMatch(opening);
    }
  });
});

import { describe, expect, test } from 'vitest';
import { startClient, startServer } from '../../helpers/engine.ts';
import { eventually } from '../../helpers/net.ts';
import { findProgram } from '../../peers/process.ts';
import { clients, keyFor, servers } from '../../peers/shadowsocks.ts';
import { expectDatagrams, expectStreams, resolver, running, tcpTap } from '../helpers.ts';

const KEY = keyFor('chacha20-ietf-poly1305');
const SIZES = [1, 0x4000, 1_000_001];
const host = 'example.com';

const libevKey = (name, options) => ({ ...KEY, plugin: findProgram(name), plugin_opts: options });

describe.each(['http', 'tls'])('the disguise %s', (mode) => {
  test('our server, with obfs-local', async () => {
    const server = await startServer([KEY], { carriers: [{ type: 'obfs', mode, host }] }, { resolver });
    const key = libevKey('obfs-local', `obfs=${mode};obfs-host=${host}`);
    const proxy = await running(clients.libev(server.address('ss'), key));
    // libev listens before its plugin does.
    await eventually(() => expectStreams(proxy, [1]));
    await expectStreams(proxy, SIZES);
    await expectDatagrams(proxy);
  });

  test('our client, with obfs-server', async () => {
    const server = await running(servers.libev([libevKey('obfs-server', `obfs=${mode}`)]));
    const carriers = [{ type: 'obfs', mode, host, directUdp: true }];
    const proxy = (await startClient(server, { ...KEY, carriers })).address('proxy');
    await expectStreams(proxy, SIZES);
    await expectDatagrams(proxy);

    // obfs-server also takes a client with no disguise.
    const tap = await tcpTap(server);
    await expectStreams((await startClient(tap, { ...KEY, carriers })).address('proxy'), [100_000]);
    expect(tap.segments.up[0].toString('latin1')).toContain(host);
    expect(tap.segments.down[0][0]).toBe(mode === 'http' ? 0x48 : 0x16);
  });
});

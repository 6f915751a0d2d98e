// One file, given to outline-ss-server and to winnow, with the same real clients against each.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { saved } from '../helpers/config.ts';
import { translated } from '../helpers/dialects.ts';
import { start } from '../helpers/engine.ts';
import { tcpEcho } from '../helpers/net.ts';
import { socks5Connect } from '../helpers/socks.ts';
import { findProgram, nextAddress, startListener } from '../peers/process.ts';
import { clients } from '../peers/shadowsocks.ts';
import { expectDatagrams, expectStreams, resolver, running } from './helpers.ts';

const SERVERS = {
  'outline-ss-server': (file, last) =>
    running(startListener(findProgram('outline-ss-server'), last, () => ['-config', file])),
  winnow: async (file) => start((await translated(readFileSync(file, 'utf8'))).config, { resolver }),
};

describe.each(Object.keys(SERVERS))('%s', (name) => {
  test('serves the keys of both forms by their exact text, and no private target', async () => {
    const [legacy, service] = [nextAddress(), nextAddress()];
    const file = saved(`
keys:
  - id: 007
    port: ${legacy.port}
    cipher: chacha20-ietf-poly1305
    secret: 012345
  - { id: 007, port: ${legacy.port}, cipher: AEAD_AES_128_GCM, secret: 1.10 }
services:
  - listeners:
      - { type: tcp, address: "0.0.0.0:${service.port}" }
      - { type: udp, address: "0.0.0.0:${service.port}" }
    keys:
      - { cipher: AES-256-GCM, secret: "pä$ss \${HOME}" }
`);
    await SERVERS[name](file, service);
    const proxies = [
      await running(clients.libev(legacy, { method: 'chacha20-ietf-poly1305', password: '012345' })),
      await running(clients.rust(legacy, { method: 'aes-128-gcm', password: '1.10' })),
      // Go takes 0.0.0.0 for both families.
      await running(clients.libev({ ...service, host: '::1' }, { method: 'aes-256-gcm', password: `pä$ss \${HOME}` })),
    ];
    for (const proxy of proxies) {
      await expectStreams(proxy, [1, 200_000]);
      await expectDatagrams(proxy);
    }

    const loopback = await tcpEcho();
    const app = await socks5Connect(proxies[0], loopback);
    app.write('hello');
    expect([(await app.rest()).length, loopback.connections]).toEqual([0, []]);
  });
});

test('outline-ss-server accepts the prefixes of a client file, over TCP and UDP', async () => {
  const server = nextAddress();
  const key = 'cipher: chacha20-ietf-poly1305, secret: 012345';
  await SERVERS['outline-ss-server'](saved(`keys: [{id: a, port: ${server.port}, ${key}}]`), server);
  const { config } = await translated(`
transport:
  $type: tcpudp
  tcp: &shared { $type: shadowsocks, endpoint: "127.0.0.1:${server.port}", ${key}, prefix: "POST " }
  udp: { <<: *shared, prefix: "\\u0097\\u00a7\\u0001\\u0000" }
`);
  const client = await start({ ...config, inbounds: { proxy: { type: 'proxy', listen: '127.0.0.1:0' } } });
  await expectStreams(client.address('proxy'), [1, 200_000]);
  await expectDatagrams(client.address('proxy'));
});

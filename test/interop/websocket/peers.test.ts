import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { formatAddress } from '../../../src/net/address.ts';
import { saved } from '../../helpers/config.ts';
import { translated } from '../../helpers/dialects.ts';
import { start, startClient, startServer } from '../../helpers/engine.ts';
import { tcpEcho } from '../../helpers/net.ts';
import { PROXY, socks5Connect } from '../../helpers/socks.ts';
import { certificate } from '../../helpers/tls.ts';
import { findProgram, nextAddress, startListener, TARGET } from '../../peers/process.ts';
import { keyFor } from '../../peers/shadowsocks.ts';
import { expectDatagrams, expectEcho, expectHalfClose, expectStreams, resolver, running } from '../helpers.ts';

const KEY = keyFor('chacha20-ietf-poly1305');
const SIZES = [1, 0x4000, 1_000_001];

test("outline-ss-server's listeners serve a client's file", async () => {
  const address = nextAddress();
  const key = { cipher: KEY.method, secret: KEY.password };
  const listeners = ['stream', 'packet'].map((form) => ({
    type: `websocket-${form}`,
    web_server: 'web',
    path: `/${form}`,
  }));
  const web = { servers: [{ id: 'web', listen: [formatAddress(address)] }] };
  const file = saved(JSON.stringify({ web, services: [{ listeners, keys: [{ id: 'a', ...key }] }] }));
  await running(startListener(findProgram('outline-ss-server'), address, () => ['-config', file], ['tcp']));

  const [tcp, udp] = listeners.map(({ path }) => ({
    $type: 'shadowsocks',
    endpoint: { $type: 'websocket', url: `ws://${formatAddress(address)}${path}` },
    ...key,
  }));
  const { config } = await translated({ transport: { $type: 'tcpudp', tcp, udp } });
  const proxy = (await start({ ...config, inbounds: { proxy: PROXY } })).address('proxy');
  await expectStreams(proxy, SIZES);
  await expectHalfClose(proxy);
  await expectDatagrams(proxy);
});

/** `local` is where it listens, in either role. */
function startPlugin(remote, flags) {
  const local = nextAddress();
  const ends = [
    '-localAddr',
    local.host,
    '-localPort',
    local.port,
    '-remoteAddr',
    remote.host,
    '-remotePort',
    remote.port,
  ];
  return running(startListener(findProgram('ss-v2ray-plugin'), local, () => [...ends, ...flags], ['tcp']));
}

describe.each([
  [false, 1],
  [false, 0],
  [true, 8],
  [true, 0],
])('v2ray-plugin, with TLS %s and mux %i', (hasTls, mux) => {
  /** The same settings as the program's flags, and as our carrier. */
  function settings(isServer, tls) {
    const files = tls && { tls: true, cert: tls.cert, ...(isServer && { key: tls.key }) };
    const pairs = Object.entries({
      path: '/feed',
      host: TARGET.name,
      mux,
      ...files,
      ...(isServer && { server: true }),
    });
    const options = pairs.map(([name, value]) => (value === true ? name : `${name}=${value}`));
    return {
      flags: options.map((option) => `-${option}`),
      carriers: [{ type: 'plugin', program: 'v2ray-plugin', options: options.join(';') }],
    };
  }

  async function expectTraffic(address, more = {}) {
    const proxy = (await startClient(address, { ...KEY, ...more })).address('proxy');
    await expectStreams(proxy, SIZES);
    const echo = await tcpEcho(TARGET.ipv4);
    await Promise.all([1, 2, 3].map(async (n) => expectEcho(await socks5Connect(proxy, echo), [100_000 + n])));
  }

  test('as the client of our server', async () => {
    const tls = hasTls && certificate();
    const server = await startServer([KEY], { carriers: settings(true, tls).carriers }, { resolver });
    await expectTraffic(await startPlugin(server.address('ss'), settings(false, tls).flags));
  });

  test('as the server of our client', async () => {
    const tls = hasTls && certificate();
    const server = await startServer([KEY], {}, { resolver });
    const plugin = await startPlugin(server.address('ss'), settings(true, tls).flags);
    await expectTraffic(plugin, { carriers: settings(false, tls).carriers });
  });
});

test('behind nginx, which ends TLS and names the client', async () => {
  const paths = { type: 'websocket', path: '/feed/tcp', packetPath: '/feed/udp' };
  const inbound = { carriers: [{ ...paths, trustedProxies: ['127.0.0.1'] }], limits: { ban: ['127.0.0.9'] } };
  const server = await startServer([KEY], inbound, { resolver });
  const [address, { cert, key }] = [nextAddress(), certificate()];
  const prepare = (folder) => {
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      (name) => `${name}_temp_path ${folder};`,
    );
    const file = join(folder, 'nginx.conf');
    writeFileSync(
      file,
      `daemon off; master_process off; user root root; pid ${folder}/pid; events {}
      http {
        access_log off; ${temporary.join(' ')}
        server {
          listen ${formatAddress(address)} ssl; ssl_certificate ${cert}; ssl_certificate_key ${key};
          location /feed/ {
            proxy_pass http://${formatAddress(server.address('ss'))};
            proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection upgrade;
            proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
          }
        }
      }`,
    );
    return ['-p', folder, '-e', 'stderr', '-c', file];
  };
  await running(startListener(findProgram('nginx'), address, prepare, ['tcp']));

  async function proxyFrom(sourceIpv4, more = {}) {
    const carriers = [
      { type: 'tls', ca: cert },
      { ...paths, ...more },
    ];
    return (await startClient(address, { ...KEY, carriers, socket: { sourceIpv4 } })).address('proxy');
  }
  const proxy = await proxyFrom('127.0.0.8');
  await expectStreams(proxy, SIZES);
  await expectHalfClose(proxy);
  await expectDatagrams(proxy);
  const banned = await proxyFrom('127.0.0.9', { headers: { 'X-Forwarded-For': '127.0.0.8' } });
  await expect(expectStreams(banned, [1])).rejects.toThrow();
});

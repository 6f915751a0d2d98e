import { expect, test } from 'vitest';
import { formatConfig } from '../src/config/variables.ts';
import { fileWith, refusalOf, translated } from './helpers/dialects.ts';
import { passwordFor } from './helpers/engine.ts';

const METHOD = '2022-blake3-aes-128-gcm';
const SERVER = { server: '127.0.0.1', server_port: 8388, method: 'aes-256-gcm', password: 'hunter2' };
const clientWith = (local, more?) => ({ servers: [SERVER], locals: [{ local_port: 1080, ...local }], ...more });

test.each([
  [{}, {}, undefined],
  [{ mode: 'tcp_and_udp' }, {}, true],
  [{ mode: 'tcp_and_udp' }, { mode: 'tcp_only' }, undefined],
  [{ mode: 'tcp_and_udp', protocol: 'http' }, {}, undefined],
])('for the local %j and a server %j with a plugin, directUdp is %s', async (local, server, directUdp) => {
  const servers = [{ ...SERVER, plugin: 'node', ...server }];
  const { config, warnings } = await translated(clientWith(local, { servers }));
  expect(config.outbounds.server.carriers).toEqual([{ type: 'plugin', program: 'node', directUdp }]);
  expect(warnings).toEqual(directUdp ? [expect.stringContaining('UDP goes straight to the server')] : []);
});

test('JSON5 is read, and passwords keep their text', async () => {
  const { config, readAs } = await translated(`// for ssserver
    { servers: [
      { address: '::', port: 0x20c4, method: 'aes-256-gcm', password: 'it\\'s "a//b"', mode: 'tcp_and_udp', },
      /* spare */ { server: 'a.test', server_port: 1, disabled: true },
      { server: "127.0.0.1", server_port: 2, method: "aes-256-gcm", password: 12345678901234567890 },
    ], }`);
  expect(readAs).toContain('shadowsocks-rust, as ssserver, since it has neither');
  expect(Object.values(config.inbounds)).toMatchObject([
    { listen: '[::]:8388', network: 'both', keys: [{ password: `it's "a//b"` }] },
    { listen: '127.0.0.1:2', network: 'tcp', keys: [{ password: '12345678901234567890' }] },
  ]);
});

test('users share the identity key, which may come from the environment', async () => {
  const [identity, ann, ben] = ['identity', 'ann', 'ben'].map((name) => passwordFor(METHOD, name));
  const users = Object.entries({ ann, ben }).map(([name, password]) => ({ name, password }));
  const file = { servers: [{ ...SERVER, method: METHOD, password: `$\{KEY}`, users }], local_port: 1080 };
  const { config } = await translated(file, { environment: { KEY: identity } });
  expect(config.inbounds['port-8388'].keys).toEqual([
    { id: 'ann', method: METHOD, password: `${identity}:${ann}` },
    { id: 'ben', method: METHOD, password: `${identity}:${ben}` },
  ]);
});

test('each port of a server may have its own ACL and way out', async () => {
  const acl = fileWith('[outbound_block_list]\n||bad.test\n', 'list.acl');
  const outbound_proxy = ['socks5://127.0.0.1:2', 'http://127.0.0.1:3'];
  const { config } = await translated({
    servers: [
      { ...SERVER, acl },
      { ...SERVER, server_port: 1, outbound_proxy },
    ],
  });
  expect(config).toMatchObject({
    outbounds: { proxy: { link: outbound_proxy[0] }, 'proxy-2': { link: outbound_proxy[1], via: 'proxy' } },
    rules: [
      { inbound: ['port-8388'], domain: ['bad.test'], use: 'block' },
      { inbound: ['port-8388'], use: 'direct' },
      { inbound: ['port-1'], use: 'proxy-2' },
    ],
    default: 'block',
  });
});

test('every kind of local, and its native form reads back the same', async () => {
  const logins = fileWith(`{ password: { users: [{ user_name: 'ann', password: '007' }] } }`);
  const acl = fileWith('[bypass_list]\n||near.test\n', 'list.acl');
  const dns = { local_dns_address: '127.0.0.53', remote_dns_address: '127.0.0.54', acl };
  const { config, readAs } = await translated({
    servers: [SERVER],
    mode: 'tcp_and_udp',
    dns: 'cloudflare_tls',
    udp_timeout: 30,
    locals: [
      { local_port: 1, socks5_auth_config_path: logins },
      { local_port: 2, protocol: 'http' },
      { local_port: 3, protocol: 'tunnel', forward_address: '::1', forward_port: 53, mode: 'udp_only' },
      { local_port: 4, protocol: 'dns', ...dns },
      { protocol: 'tun', disabled: true },
    ],
  });
  expect(readAs).toContain('as sslocal, since it has locals');
  expect(config).toMatchObject({
    default: 'server',
    udp: { timeout: '30s' },
    dns: { servers: ['tls://1.1.1.1', 'tls://1.0.0.1'] },
  });
  expect(config.inbounds).toEqual({
    socks: {
      type: 'proxy',
      listen: '127.0.0.1:1',
      protocols: ['socks5'],
      commands: ['connect', 'associate'],
      users: [{ name: 'ann', password: '007' }],
    },
    http: { type: 'proxy', listen: '127.0.0.1:2', protocols: ['http'] },
    tunnel: { type: 'tunnel', listen: '127.0.0.1:3', target: '[::1]:53', network: 'udp' },
    dns: {
      type: 'dns',
      listen: '127.0.0.1:4',
      network: 'both',
      servers: [{ url: 'tcp://127.0.0.54:53', via: 'server' }],
      rules: [{ domain: ['near.test'], servers: [{ url: 'udp://127.0.0.53:53', via: 'direct' }] }],
    },
  });
  expect((await translated(formatConfig(config))).config).toEqual(config);
});

test('a server with a weight of 0 or without the mode gets none of that traffic', async () => {
  const servers = [
    { remarks: 'a', tcp_weight: 0 },
    { remarks: 'b', mode: 'tcp_only' },
    { remarks: 'c', udp_weight: 0 },
  ];
  const { config } = await translated(
    clientWith(
      { mode: 'tcp_and_udp' },
      { servers: servers.map((each, index) => ({ ...SERVER, server_port: index + 1, ...each })) },
    ),
  );
  expect(config.outbounds[config.default]).toEqual({ type: 'fastest', of: ['b', 'c'] });
  expect(config.rules).toEqual([{ network: 'udp', use: 'a' }]);
});

test('a weight may have an exponent', async () => {
  const text = JSON.stringify(clientWith({})).replace('"server":', '"tcp_weight":5e-1,"server":');
  expect((await translated(text)).warnings.join()).toContain('tcp_weight: any weight above 0 counts as 1');
});

test('online_config is a dynamic key', async () => {
  const online_config = { config_url: 'https://keys.test/a', update_interval: 60, allowed_plugins: ['obfs-local'] };
  const { config } = await translated({ locals: [{ local_port: 1 }], online_config });
  expect(config).toMatchObject({ default: 'online', allowPlugins: ['obfs-local'] });
  expect(config.outbounds.online).toEqual({ type: 'dynamic', url: 'https://keys.test/a', refresh: '60s' });
});

test('a manager is told from a server that reports to one', async () => {
  const manager = { manager_address: '127.0.0.1', manager_port: 6100 };
  expect((await translated(manager)).config.manager).toMatchObject({ listen: '127.0.0.1:6100', network: 'tcp' });
  expect((await translated({ ...manager, ...SERVER })).config.reportTo).toBe('127.0.0.1:6100');
});

test.each([
  [`{\n servers: [\n{ password: 'hunter2' port: 1 }] }\n// a note`, 'file:3:23: not valid JSON5'],
  [{ servers: [{ ...SERVER, password: `$\{UNSET}` }] }, 'servers[0].password: the variable that this names is not set'],
  [{ servers: [{ ...SERVER, users: [] }] }, 'servers[0].users: users need a 2022 method'],
  [{ servers: [{ ...SERVER, method: METHOD }] }, 'servers[0].password: 2022-blake3-aes-128-gcm needs'],
  [{ servers: [{ ...SERVER, disable: true }] }, 'did you mean "disabled"?'],
  [{ servers: [{ ...SERVER, plugin: 'a', plugin_mode: 'tcp_and_udp' }] }, 'plugin_mode: a plugin that carries UDP'],
  [{ servers: [SERVER], dns: 'unix:///run/dns' }, 'dns: this form is not supported'],
  [clientWith({ protocol: 'redir', tcp_redir: 'pf' }), 'locals[0].tcp_redir: this has to be'],
  [clientWith({ protocol: 'tunnel' }), 'locals[0]: "forward_address" is missing'],
  [clientWith({ disabled: true }), 'a client needs "local_port"'],
  [clientWith({}, { servers: [] }), 'a client needs "server"'],
])('%j is refused', async (file, message) => expect(await refusalOf(file)).toContain(message));

test('a port whose UDP belongs on loopback takes no stray datagram at its own address', async () => {
  const local = { local_address: '0.0.0.0', mode: 'tcp_and_udp', local_udp_port: 1080 };
  const socksOf = async (more) => (await translated(clientWith({ ...local, ...more }))).config.inbounds.socks;
  expect((await socksOf({ local_udp_address: '0.0.0.0' })).udpWithoutAssociation).toBe(true);
  expect((await socksOf({})).udpWithoutAssociation).toBeUndefined();
  const tunnel = { ...local, protocol: 'tunnel', forward_address: '::1', forward_port: 53 };
  expect(await refusalOf(clientWith(tunnel))).toContain('local_udp_port: UDP listens elsewhere');
});

test("the local name server is asked for the server's own name", async () => {
  const dns = { protocol: 'dns', local_dns_address: '127.0.0.53', remote_dns_address: '127.0.0.54' };
  const { config } = await translated(clientWith(dns, { servers: [{ ...SERVER, server: 'home.test' }] }));
  expect(config.inbounds.dns).toMatchObject({
    servers: [{ via: 'server' }],
    rules: [{ exactDomain: ['home.test'], servers: [{ url: 'udp://127.0.0.53:53', via: 'direct' }] }],
  });
});

test('inbound_udp_allow_fragmentation is known', async () => {
  const { warnings } = await translated(clientWith({}, { inbound_udp_allow_fragmentation: true }));
  expect(warnings).toEqual([expect.stringContaining('the kernel decides')]);
});

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { libevWith, PROGRAMS } from '../src/config/dialects/shadowsocks/index.ts';
import { loadConfig } from '../src/config/load.ts';
import { openSource } from '../src/config/source.ts';
import { formatConfig } from '../src/config/variables.ts';
import { expectEcho, startCli, winnow } from './helpers/cli.ts';
import { fileWith, refusalOf, translated } from './helpers/dialects.ts';
import { start } from './helpers/engine.ts';
import { tcpClient, tcpEcho, tempFolder, udpEcho, udpPeer } from './helpers/net.ts';

const KEY = { password: 'hunter2', method: 'aes-256-gcm' };
const SERVER = { server: '127.0.0.1', server_port: 8388, ...KEY };
const CLIENT = { ...SERVER, local_port: 1080 };
const inboundsOf = async (content, options?) => Object.values((await translated(content, options)).config.inbounds);

describe('the role', () => {
  test.each([
    [SERVER, 'ss-server, since it has no local_port', 'shadowsocks'],
    [CLIENT, 'ss-local, since it has local_port', 'proxy'],
    [{ ...CLIENT, server: ['::1', '127.0.0.1'] }, 'ss-server, since its server is both loopback', 'shadowsocks'],
    [{ ...CLIENT, server: ['[::0]', '0.0.0.0'] }, 'ss-server, since its server is every address', 'shadowsocks'],
    [{ ...CLIENT, tunnel_address: 'a.test:53' }, 'ss-tunnel, since it has tunnel_address', 'tunnel'],
    [{ ...CLIENT, port_password: { 1: 'a' } }, 'ss-server, since it has port_password', 'shadowsocks'],
    [{ ...SERVER, manager_address: '127.0.0.1:6001' }, 'ss-server, since it reports to a manager', 'shadowsocks'],
    [{ port_password: { 1: 'a' }, manager_address: '127.0.0.1:6001' }, 'ss-manager, since', 'shadowsocks'],
  ])('of %j is %s', async (file, role, type) => {
    const { readAs, config } = await translated(file);
    expect(readAs).toContain(`shadowsocks-libev, as ${role}`);
    expect(Object.values(config.inbounds)[0].type).toBe(type);
  });

  test('is said by check, and --as overrides it', async () => {
    const file = fileWith(CLIENT);
    const [guessed, chosen] = await Promise.all([
      winnow(['check', file]),
      winnow(['check', file, '--as', 'ss-server', '--json']),
    ]);
    expect(guessed.stdout).toContain('is valid: shadowsocks-libev, as ss-local, since it has local_port');
    expect(chosen.stderr).toContain('as ss-server\n');
    expect(JSON.parse(chosen.stdout).inbounds['port-8388'].listen).toBe('127.0.0.1:8388');
  });
});

describe('a server', () => {
  test('keeps the defaults of libev, and warns of the unsafe one', async () => {
    const { config, warnings } = await translated({ server_port: 1, password: 'hunter2', plugin: '', method: null });
    const keys = [{ id: 'port-1', method: 'chacha20-ietf-poly1305', password: 'hunter2' }];
    expect(config).toEqual({
      inbounds: { 'port-1': { type: 'shadowsocks', listen: '0.0.0.0:1', allowPrivate: true, network: 'tcp', keys } },
    });
    expect(warnings).toEqual([expect.stringContaining('clients can reach loopback and private networks')]);
  });

  test('has a listener for each entry of port_password and each address', async () => {
    const inbounds = await inboundsOf({ server: ['::', '0.0.0.0'], port_password: { 8001: 'a', 8002: 'b' } });
    expect(inbounds.map(({ listen, keys, socket }) => [listen, keys[0].password, socket?.ipv6Only])).toEqual([
      ['[::]:8001', 'a', true],
      ['0.0.0.0:8001', 'a', undefined],
      ['[::]:8002', 'b', true],
      ['0.0.0.0:8002', 'b', undefined],
    ]);
  });

  test.each([[{}], [PROGRAMS['ss-server']]])('has one plugin for both wildcards, read with %j', async (options) => {
    const file = { ...SERVER, server: ['::0', '0.0.0.0'], plugin: 'node' };
    const inbounds = await inboundsOf(file, options);
    expect(inbounds.map(({ listen, socket }) => [listen, socket])).toEqual([['[::]:8388', undefined]]);
    const { manager } = (await translated({ ...file, manager_address: '127.0.0.1:6001' }, PROGRAMS['ss-manager']))
      .config;
    expect([manager.hosts, manager.socket]).toEqual([['::'], undefined]);
  });

  test('runs no plugin for UDP alone', async () => {
    const { config, warnings } = await translated({ ...SERVER, plugin: 'node', mode: 'udp_only' });
    expect(config.inbounds['port-8388'].carriers).toBeUndefined();
    expect(warnings.join()).toContain('plugin: this has no effect');
  });

  test("sends from local_address, unless that is the client's", async () => {
    const file = { ...SERVER, local_address: '127.0.0.2', nameserver: '127.0.0.1:5353, ::1', ipv6_first: true };
    expect((await translated(file)).config).toMatchObject({
      outbounds: { out: { type: 'direct', socket: { sourceIpv4: '127.0.0.2' } } },
      default: 'out',
      dns: { servers: ['udp://127.0.0.1:5353', 'udp://[::1]'], prefer: 'ipv6' },
    });
    const shared = await translated({ ...CLIENT, server: '0.0.0.0', local_address: '127.0.0.1' });
    expect(shared.config.outbounds).toBeUndefined();
    expect(shared.warnings.join()).toContain("local_address: this is taken for the client's setting");
  });
});

test('a client spreads its connections over its servers', async () => {
  const { config } = await translated({ ...CLIENT, server: ['a.test', '[::1]:443'] });
  expect(config.outbounds).toMatchObject({ server: { server: 'a.test:8388' }, 'server-2': { server: '[::1]:443' } });
  expect(config.outbounds[config.default]).toEqual({ type: 'random', of: ['server', 'server-2'] });
  expect(config.inbounds.local).toEqual({
    type: 'proxy',
    listen: '127.0.0.1:1080',
    protocols: ['socks5'],
    commands: ['connect'],
  });
});

test.each([
  [undefined, undefined],
  ['tcp_and_udp', true],
  ['udp_only', true],
])('with a plugin and the mode %s, directUdp is %s', async (mode, directUdp) => {
  const { config, warnings } = await translated({ ...CLIENT, plugin: 'node', mode });
  expect(config.outbounds.server.carriers).toEqual([{ type: 'plugin', program: 'node', directUdp }]);
  expect(warnings).toEqual(directUdp ? [expect.stringContaining('UDP goes straight to the server')] : []);
});

test('a client whose servers all have IPv6 addresses listens on ::1', async () => {
  expect((await inboundsOf({ ...CLIENT, server: '::1' }))[0].listen).toBe('[::1]:1080');
});

test('flags override the file, and their mistakes are placed on the command line', async () => {
  const withFlags = (flags) => ({ dialect: libevWith(flags), role: 'server' });
  const [inbound] = await inboundsOf({ ...SERVER, key: 'AAAA' }, withFlags({ server_port: '9', password: '007' }));
  expect(inbound).toMatchObject({ listen: '127.0.0.1:9', keys: [{ password: '007' }] });
  expect(await refusalOf(SERVER, withFlags({ server_port: 'x' }))).toMatch(/^the command line: server_port: /);
});

describe('a file as people write it', () => {
  const text = `{\n  "server": "127.0.0.1", // here\n  "server_port": "8388",\n  "password": "pä//ss",\n}\n`;

  test.each([
    ['a byte-order mark', Buffer.from(`\ufeff${text}`)],
    ['UTF-16', Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['CR LF', Buffer.from(text.replaceAll('\n', '\r\n'))],
  ])('with %s', async (_, bytes) => {
    const { config } = await loadConfig(openSource(fileWith(bytes)));
    expect(config.inbounds['port-8388']).toMatchObject({ listen: '127.0.0.1:8388', keys: [{ password: 'pä//ss' }] });
  });

  test.each([
    ['12345678901234567890', '12345678901234567890'],
    ['012345', '012345'],
    ['1e3', '1e3'],
    ['" a b "', ' a b '],
    [`"a$\{HOME}$$\{b}"`, `a$\{HOME}$$\{b}`],
  ])('keeps the password %s, and so does its native form', async (written, password) => {
    const file =
      written === '012345' ? `server_port: 1\npassword: ${written}` : `{"server_port":1,"password":${written}}`;
    const { config } = await translated(file, { environment: { HOME: '/home' } });
    expect(config.inbounds['port-1'].keys[0].password).toBe(password);
    expect((await translated(formatConfig(config))).config).toEqual(config);
  });

  test('a password that is a whole variable is not guessed at', async () => {
    const file = { ...SERVER, password: `$\{PW}` };
    const environment = { PW: 'hunter2' };
    const passwordWith = async (options) => (await inboundsOf(file, options))[0].keys[0].password;
    expect(await refusalOf(file, { environment })).toContain('say which with --as');
    expect(await passwordWith({ environment, ...PROGRAMS['ss-server'] })).toBe(`$\{PW}`);
    expect(await passwordWith({ environment, ...PROGRAMS.ssserver })).toBe('hunter2');
    expect((await translated(file)).warnings.join()).toContain('its text is the password');
  });

  test("other programs' keys and settings without effect are named, and do not stop it", async () => {
    const { warnings } = await translated({
      server: 'a.test',
      server_port: 1,
      local_port: 2,
      password: 'a',
      metered: false,
      mtu: 1400,
      auth: false,
      protocol: 'origin',
    });
    expect(warnings).toEqual([
      expect.stringContaining('unknown key "metered"'),
      expect.stringContaining('mtu: this has no effect'),
    ]);
  });

  test.each([
    [
      '{"server":"example.com", /* spare */ "pasword":"a//hunter2",}',
      'file:1:38: unknown key "pasword": did you mean "password"?',
    ],
    [{ ...SERVER, server_port: '8388x' }, 'server_port: this has to be a whole number'],
    [{ ...SERVER, server_port: 65536 }, 'server_port: this can be at most 65535'],
    [{ ...CLIENT, plugn: 'obfs-local' }, 'did you mean "plugin"?'],
    [{ ...CLIENT, server: undefined }, '"server" is missing'],
    [{ ...SERVER, password: '' }, '"password" is missing'],
    [{ port_password: { 1: 'hunter2', x: 'hunter2' } }, 'port_password.x: "x" is not a port'],
    [{ port_password: { 1: '' } }, 'port_password.1: this cannot be empty'],
    [{ ...SERVER, method: 'aes-256-cfb' }, '--allow-stream-ciphers'],
    [{ ...SERVER, method: 'aes-257-gcm' }, /^file:1:\d+: method: /],
    [{ ...SERVER, mode: 'tcp_udp' }, 'mode: this has to be tcp_only'],
    [{ ...SERVER, auth: true }, 'auth: one-time auth is broken'],
    [{ ...CLIENT, obfs: 'tls1.2_ticket_auth' }, 'obfs: this obfuscation is not supported'],
    [{ ...CLIENT, acl: 'absent.acl' }, 'acl: cannot read this file: there is no such file'],
  ])('%j is refused', async (file, message) => expect(await refusalOf(file)).toMatch(message));

  test('is not merged with the other files of a folder', async () => {
    const folder = tempFolder();
    for (const [name, file] of Object.entries({ 'a.json': SERVER, 'b.json': CLIENT }))
      writeFileSync(join(folder, name), JSON.stringify(file));
    await expect(loadConfig(openSource(folder))).rejects.toThrow('run this shadowsocks-libev file by itself');
  });
});

test('a server, a client and a tunnel carry traffic', async () => {
  const mode = 'tcp_and_udp';
  const server = await startCli(['run', fileWith({ ...SERVER, server_port: 0, mode }), '--data', tempFolder()]);
  expect(server.stderr).toContain('as ss-server, since it has no local_port');
  const client = { ...CLIENT, server_port: server.address.port, local_port: 0, mode };
  const started = async (file, name) => (await start((await translated(file)).config)).address(name);
  await expectEcho(await started(client, 'local'));

  const app = await tcpClient(
    await started({ ...client, tunnel_address: `127.0.0.1:${(await tcpEcho()).port}` }, 'tunnel'),
  );
  app.write('ping');
  expect(String(await app.read(4))).toBe('ping');
  const sender = await udpPeer();
  sender.send('ping', await started({ ...client, tunnel_address: `127.0.0.1:${(await udpEcho()).port}` }, 'tunnel'));
  expect(String((await sender.next()).bytes)).toBe('ping');
});

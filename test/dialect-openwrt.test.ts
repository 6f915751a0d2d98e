import { expect, test } from 'vitest';
import { loadConfig } from '../src/config/load.ts';
import { openSource } from '../src/config/source.ts';
import { formatConfig } from '../src/config/variables.ts';
import { expectEcho } from './helpers/cli.ts';
import { fileWith, refusalOf, translated } from './helpers/dialects.ts';
import { start } from './helpers/engine.ts';

const section = (head, options = {}) =>
  `config ${head}\n${Object.entries(options)
    .map(([key, value]) => `\toption ${key} '${value}'\n`)
    .join('')}\n`;
const KEY = { method: 'aes-256-gcm', password: 'hunter2' };
const HOME = section("server 'home'", { server: '127.0.0.1', server_port: 8388, ...KEY });
const local = (options?) => section('ss_local', { server: 'home', local_port: 1080, ...options });

test('each section goes its own way, and what is disabled does not run', async () => {
  const { config, warnings, readAs } = await translated(
    [
      HOME,
      section('server off', { disabled: 'yes' }),
      local({ mode: 'tcp_and_udp', fast_open: 0 }),
      local({ server: 'off', local_port: 1 }),
      section('ss_tunnel dns', { server: 'home', local_address: '::1', local_port: 53, tunnel_address: 'a.test:53' }),
      section('ss_server', { server_port: 9001, ...KEY, password: '012345', bind_address: '127.0.0.2' }),
      section('ss_redir', { disabled: 1, server: 'nowhere' }),
      section('ss_rules ss_rules', { disabled: 1 }),
    ].join(''),
  );
  expect(readAs).toBe('OpenWrt UCI');
  expect(Object.entries(config.inbounds)).toMatchObject([
    ['ss_local-1', { type: 'proxy', listen: '0.0.0.0:1080', commands: ['connect', 'associate'] }],
    ['dns', { type: 'tunnel', listen: '[::1]:53', target: 'a.test:53', network: 'tcp' }],
    ['port-9001', { listen: '0.0.0.0:9001', keys: [{ password: '012345' }] }],
  ]);
  expect(config.rules).toEqual([
    { inbound: ['ss_local-1', 'dns'], use: 'home' },
    { inbound: ['port-9001'], use: 'out' },
  ]);
  expect(warnings[0]).toContain('ss_local-2.server: this server is disabled');
  expect((await translated(formatConfig(config))).config).toEqual(config);
});

test('sections that share a port with reuse_port become one, over all their servers', async () => {
  const spare = section('server spare', { server: 'b.test', server_port: 1, ...KEY });
  const { config } = await translated(
    HOME + spare + local({ reuse_port: 1 }) + local({ reuse_port: 1, server: 'spare' }),
  );
  expect(Object.keys(config.inbounds)).toHaveLength(1);
  expect(config.outbounds[config.default]).toEqual({ type: 'random', of: ['home', 'spare'] });
});

test('a file from Windows reads like a clean one', async () => {
  const text = HOME + local();
  const saved = fileWith(Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'), 'shadowsocks-libev');
  expect((await loadConfig(openSource(saved))).config).toEqual((await translated(text)).config);
});

test.each([
  [
    HOME + local({ server: 'hom' }),
    'ss_local-1.server: "hom" is not the name of a server section: did you mean "home"?',
  ],
  [HOME + local({ local_port: '1080x' }), 'file:9:20: ss_local-1.local_port: this has to be a whole number'],
  [HOME + local({ disabled: 2 }), 'ss_local-1.disabled: this has to be 0, 1, on'],
  [HOME + local({ disable: 1 }), 'did you mean "disabled"?'],
  [HOME + local() + local(), 'listens there already'],
  [HOME + local({ reuse_port: 1 }) + local({ reuse_port: 1, mode: 'tcp_and_udp' }), 'may differ only in their server'],
  [HOME + local({ user: 'nobody' }) + local({ local_port: 1 }), 'give them all the same user'],
  [HOME.replace('password', 'pasword') + local(), 'file:5:9: home: unknown key "pasword": did you mean "password"?'],
  [HOME + section('ss_redir', { server: 'home' }), '"local_port" is missing'],
  [HOME + section('ss_rules ss_rules'), 'ss_rules: name the inbound that takes TCP'],
  [HOME + section('ss_locl'), 'did you mean ss_local?'],
])('refusal %#', async (text, message) => expect(await refusalOf(text)).toContain(message));

test('a client and a server carry traffic', async () => {
  const started = async (text, name) => (await start((await translated(text)).config)).address(name);
  const { port } = await started(section('ss_server', { server: '127.0.0.1', server_port: 0, ...KEY }), 'port-0');
  await expectEcho(
    await started(HOME.replace('8388', port) + local({ local_address: '127.0.0.1', local_port: 0 }), 'ss_local-1'),
  );
});

test('bind_address wins over local_address, as a flag does', async () => {
  const sources = { bind_address: '127.0.0.2', local_address: '127.0.0.3' };
  const { config } = await translated(section('ss_server', { server_port: 9001, ...KEY, ...sources }));
  expect(config.outbounds.out.socket.sourceIpv4).toBe('127.0.0.2');
});

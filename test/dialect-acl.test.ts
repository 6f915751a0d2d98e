import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { PROGRAMS } from '../src/config/dialects/shadowsocks/index.ts';
import { loadConfig } from '../src/config/load.ts';
import { openSource } from '../src/config/source.ts';
import { explain } from '../src/engine/check.ts';
import { fileWith, refusalOf, translated } from './helpers/dialects.ts';
import { memoryLog } from './helpers/net.ts';

const FILE = { server: '127.0.0.1', server_port: 8388, local_port: 1080, password: 'hunter2', method: 'aes-256-gcm' };
const HOSTS = { 'near.test': ['203.0.113.1', '2001:db8::1'], 'far.test': ['198.51.100.1', '2001:db8::2'] };
const BOTH = '[bypass_list]\n^both\\.test$\n203.0.113.0/24\n[proxy_list]\nboth\n';
const ONLY = '[bypass_all]\n[proxy_list]\n203.0.113.0/24 # a note\n\\.proxied$\n[bypass_list]\n203.0.113.9\n';
const ADDITIONS = '[bypass_list]\n||tree.test\n|exact.test\n';
const BLOCKING = '[outbound_block_list]\n203.0.113.0/24\n(^|\\.)bad\\.test$\n';
const ALLOWING = '[outbound_block_all]\n[outbound_allow_list]\n203.0.113.0/24\n||good.test\n';
const PLAIN = '[bypass_all]\n[proxy_list]\n\\.a\\.test$\n^.*\\.b\\.test$\n(^|\\.)c\\.\n';
const OPEN_END = '[bypass_list]\n^a\\.test\n';

const read = (program, acl) => translated({ ...FILE, acl: fileWith(acl, 'list.acl') }, PROGRAMS[program]);

test.each([
  ['ss-local', BOTH, { 'both.test': 'direct', '203.0.113.1': 'direct', 'near.test': 'direct', 'far.test': 'server' }],
  ['sslocal', BOTH, { 'both.test': 'server', '203.0.113.1': 'direct', '198.51.100.1': 'server' }],
  ['ss-local', ONLY, { 'a.proxied': 'server', 'near.test': 'server', '203.0.113.9': 'direct', 'far.test': 'direct' }],
  ['ss-local', ADDITIONS, { 'a.tree.test': 'direct', 'exact.test': 'direct', 'a.exact.test': 'server' }],
  ['ss-local', '203.0.113.1\n', { '203.0.113.1': 'direct', '203.0.113.2': 'server' }],
  ['ss-local', PLAIN, { 'a.test': 'direct', 'x.a.test': 'server' }],
  ['sslocal', PLAIN, { 'a.test': 'server', 'x.a.test': 'server', 'b.test': 'server', 'c.test': 'server' }],
  ['ss-local', OPEN_END, { 'a.test': 'direct', 'a.test.far.test': 'direct' }],
  ['sslocal', OPEN_END, { 'a.test': 'direct', 'a.test.far.test': 'server' }],
  ['ssserver', '[outbound_block_list]\n\\.bad\\.test$\n', { 'bad.test': 'block', 'notbad.test': 'direct' }],
  ['ss-server', BLOCKING, { 'a.bad.test': 'block', 'near.test': 'block', 'far.test': 'direct' }],
  ['ssserver', ALLOWING, { 'a.good.test': 'direct', 'near.test': 'direct', 'far.test': 'block', '::2': 'block' }],
])('%s with %j', async (program, acl, expected) => {
  const config = { ...(await read(program, acl)).config, dns: { hosts: HOSTS } };
  const ways = {};
  for (const host of Object.keys(expected)) {
    ways[host] = (await explain(config, { target: { host, port: 80 }, network: 'tcp' }, memoryLog())).path.name;
  }
  expect(ways).toEqual(expected);
});

test.each([
  ['ss-local', 'server'],
  ['sslocal', 'direct'],
])('%s sends a bypassed datagram to %s', async (program, way) => {
  const query = { target: { host: '203.0.113.1', port: 53 }, network: 'udp' };
  expect((await explain((await read(program, BOTH)).config, query, memoryLog())).path.name).toBe(way);
});

test('a client that would look names up is warned', async () => {
  expect((await read('ss-local', BOTH)).warnings.join()).toContain('outside the tunnel');
  expect((await read('ss-local', ADDITIONS)).warnings).toEqual([]);
});

test.each([
  ['ss-server', '[black_list]\n10.0.0.1\n', { ban: ['10.0.0.1'] }],
  ['ss-server', '[reject_all]\n10.0.0.1\n[white_list]\n10.0.0.0/8\n', { allow: ['10.0.0.0/8'], ban: ['10.0.0.1'] }],
  ['ssserver', '[reject_all]\n10.0.0.1\n[white_list]\n10.0.0.0/8\n', { allow: ['10.0.0.0/8'] }],
  ['ss-server', '[reject_all]\n', { allow: [] }],
])('%s with %j limits its clients', async (program, acl, limits) => {
  expect((await read(program, acl)).config.inbounds['port-8388'].limits).toEqual(limits);
});

test('an ACL that blocks the private networks leaves the target policy on', async () => {
  const acl = '[outbound_block_list]\n127.0.0.0/8\n10.0.0.0/8\n172.16.0.0/12\n192.168.0.0/16\n';
  const { config, warnings } = await read('ss-server', acl);
  expect([config.inbounds['port-8388'].allowPrivate, warnings]).toEqual([false, []]);
});

test.each([
  ['[proxy_all]\n[bypas_list]\n', 'list.acl:2:1: unknown section'],
  ['[bypass_list]\n10.0.0.0/33\n', 'list.acl:2:1: "10.0.0.0/33" is not a network'],
  ['[bypass_list]\n10.0.0.0/8 10.1.0.0/16\n', 'list.acl:2:1: "10.0.0.0/8 10.1.0.0/16" is not a network'],
  ['[bypass_list]\nfine\n\n^(?!a)\n', /list\.acl:4:1: .*not a pattern/],
  ['', 'this ACL is empty'],
])('%j is refused', async (acl, message) => {
  expect(await refusalOf({ ...FILE, acl: fileWith(acl, 'list.acl') })).toMatch(message);
});

test('an ACL beside the config is found, read as Windows saves it, and watched', async () => {
  const file = fileWith({ ...FILE, acl: 'beside.acl' });
  const acl = join(dirname(file), 'beside.acl');
  writeFileSync(acl, Buffer.from('\ufeff[bypass_list] \r\n\t10.0.0.0/8\r\ntwo words\r\n', 'utf16le'));
  const { config, paths, warnings } = await loadConfig(openSource(file));
  expect(config.rules).toEqual([{ cidr: ['10.0.0.0/8'], resolve: true, network: 'tcp', use: 'direct' }]);
  expect(paths).toEqual([acl]);
  expect(warnings[0]).toContain('beside.acl:3:1: no name holds a space');
});

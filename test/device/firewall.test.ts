import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { printFirewall } from '../../src/device/firewall/install.ts';
import { elementsOf } from '../../src/device/firewall/lists.ts';
import { runTool } from '../../src/device/tools.ts';
import { planFirewall } from '../../src/engine/firewall.ts';
import { NetworkSet, parseNetwork } from '../../src/net/cidr.ts';
import { winnow } from '../helpers/cli.ts';
import { fileWith, refusalOf, translated } from '../helpers/dialects.ts';
import { memoryLog } from '../helpers/net.ts';

// A mark takes a privilege to set, and these tests only read and print one.
vi.mock('../../src/net/sockets/support.ts', async (actual) => ({ ...(await actual()), obstacleToSteering() {} }));

const home = { type: 'shadowsocks', server: '11.0.2.2:8388', method: 'aes-256-gcm', password: 'hunter2' };
const config = (firewall, rest?) => ({
  inbounds: { nat: { type: 'redirect', listen: ':1100' }, any: { type: 'tproxy', listen: ':1101' } },
  outbounds: { home },
  default: 'home',
  firewall: { tcp: 'nat', udp: 'any', ...firewall },
  ...rest,
});
const printed = async (content) => printFirewall(await planFirewall((await translated(content)).config, memoryLog()));
const elements = (script, set) =>
  new RegExp(`element inet winnow ${set} \\{([^}]*)`).exec(script)?.[1].match(/[^\s,]+/g);
const uci = (rules, mode = 'tcp_and_udp') => `
config server home
  option server 11.0.2.2; option server_port 8388; option method aes-256-gcm; option password hunter2
config ss_redir hi
  option server home; option local_port 1100; option mode ${mode}
config ss_rules ss_rules
  option redir_tcp hi
  ${rules}`;

test('ss_rules becomes the native firewall', async () => {
  const list = fileWith('', 'list');
  const { config, warnings } = await translated(
    uci(`option redir_udp hi; option ifnames 'a b'; list src_ips_checkdst '11.0.0.1 ::2'; list src_ips_checkdst ::3
      option dst_ips_bypass_file ${list}; option local_default checkdst; option dst_forward_recentrst 1
      option nft_udp_extra 'udp dport 53'; option ipt_args '-m x'`),
  );
  expect(config.firewall).toEqual({
    tcp: 'hi',
    udp: 'hi-udp',
    interfaces: ['a', 'b'],
    sources: { check: ['11.0.0.1', '::2', '::3'] },
    destinations: { bypassFiles: [list], recentResets: true },
    local: 'check',
    udpMatch: 'udp dport 53',
  });
  expect(warnings).toEqual([expect.stringContaining('ipt_args: this has no effect')]);
});

test('print shows the routes and the rules, without privilege or secret', async () => {
  const { status, stdout } = await winnow(['rules', 'print', fileWith(config({}))]);
  expect(status).toBe(0);
  expect(stdout).toContain('# ip -6 rule add fwmark 0x1 table 100');
  expect(stdout).toContain('redirect to :1100');
  expect(stdout).not.toContain('hunter2');
});

test('a list from Windows reads like a clean one', async () => {
  const list = fileWith(Buffer.from('\ufeff# Ours\r\n11.1.0.9/16\t11.1.2.3 # within\r\n\r\n2A00:1::/32', 'utf16le'));
  const script = await printed(config({ destinations: { forwardFiles: [list] } }));
  expect(elements(script, 'ss_rules_dst_forward_config')).toEqual(['11.1.0.0/16']);
  expect(elements(script, 'ss_rules6_dst_forward_config')).toEqual(['2a00:1::/32']);
});

test('only the servers that this machine dials are bypassed, by their addresses', async () => {
  const outbounds = { home: { ...home, via: 'near' }, near: { ...home, server: 'near.test:1' } };
  const script = await printed(config({}, { outbounds, dns: { hosts: { 'near.test': ['11.0.0.7', '2a00::7'] } } }));
  expect(elements(script, 'ss_rules_dst_bypass_config')).toEqual(['11.0.0.7']);
  expect(elements(script, 'ss_rules6_dst_bypass_config')).toEqual(['2a00:0:0:0:0:0:0:7']);
});

test('marked sockets are let out, and fake addresses are forwarded though reserved', async () => {
  const outbounds = { home, direct: { type: 'direct', socket: { mark: 2 } } };
  const script = await printed(config({ local: 'forward' }, { outbounds, default: 'direct', dns: { fake: {} } }));
  expect(script).toContain('ss_rules_local_out meta mark 2 accept');
  expect(script).toMatch(/pre_src_udp ip daddr 198.19.0.0\/16 goto ss_rules_divert_udp.*pre_src_udp ip daddr @/s);
});

test('the elements of a set cover the same addresses as its networks, each once', () => {
  const network = (address, bits) => fc.tuple(address, fc.nat(bits)).map((parts) => parts.join('/'));
  const networks = fc.array(fc.oneof(network(fc.ipV4(), 32), network(fc.ipV6(), 128)), { maxLength: 12 });
  const setOf = (texts) => new NetworkSet(texts.map(parseNetwork));
  fc.assert(
    fc.property(networks, fc.array(fc.oneof(fc.ipV4(), fc.ipV6())), (texts, others) => {
      const kept = ([4, 6] as const).flatMap((family) => elementsOf(texts.map(parseNetwork), family));
      for (const host of [...texts.map((text) => text.split('/')[0]), ...others]) {
        expect(kept.filter((text) => setOf([text]).has(host))).toHaveLength(Number(setOf(texts).has(host)));
      }
    }),
  );
});

test.each([
  'tcp dport 1; flush ruleset',
  'tcp dport 1\nflush ruleset',
  'tcp dport 1 #',
  'iifname "a',
  'iifname "a;b"',
  'tcp dport $x',
  'tcp dport 1 \\',
  '} table x {',
  'tcp dport 1 accept',
  'meta mark set 3',
  'dup to 11.0.0.1',
])('the match %j is refused', async (tcpMatch) => {
  expect(await refusalOf(config({ tcpMatch }))).toMatch(
    /firewall.tcpMatch: .*(cannot stand in a match|do not pair up)/,
  );
});

test.each([
  [config({ interfaces: ['a" accept'] }), 'an interface has a name of'],
  [config({ sources: { bypass: ['1.1.1.1 }'] } }), 'is not a network'],
  [config({ tcp: 'nap' }), 'did you mean "nat"?'],
  [config({ udp: 'nat' }), 'has to be of type tproxy'],
  [config({ tcp: undefined, local: 'check' }), 'this is about TCP'],
  [config({ local: 'check' }, { default: 'direct' }), 'the connections of "direct" would loop'],
  [config({}, { outbounds: { home: { ...home, socket: { mark: 1 } } } }), 'has the mark 1 too'],
  [config({ destinations: { forwardFiles: ['no-such-list'] } }), 'forwardFiles[0]: cannot read /etc/no-such-list'],
  [uci('option redir_udp hi', 'tcp_only'), 'ss_rules.redir_udp: "hi" carries no UDP'],
  [uci('option redir_udp ho'), 'is not the name of an ss_redir section'],
  [uci('option dst_defalt forward'), 'did you mean "dst_default"?'],
  [uci("option nft_tcp_extra 'a; b'"), 'ss_rules.nft_tcp_extra: ";" cannot stand'],
  [uci('list dst_ips_forward 11.0.0.0/33'), 'an IPv4 prefix is at most 32'],
])('refusal %#', async (content, message) => expect(await refusalOf(content)).toContain(message));

test('a bad entry of a list is shown with its line', async () => {
  const bypassFiles = [fileWith('11.0.0.0/8\n11.0.0.1};flush', 'list')];
  expect(await refusalOf(config({ destinations: { bypassFiles } }))).toContain('list:2: "11.0.0.1};flush" is not a');
});

test('an empty list gets a warning', async () => {
  const log = { ...memoryLog(), warn: vi.fn() };
  const path = fileWith('', 'list');
  await planFirewall(config({ destinations: { forwardFiles: [path] } }), log);
  expect(log.warn.mock.calls).toEqual([['this list holds no network', { path }]]);
});

test('a missing tool is named', async () => {
  await expect(runTool('no-such-tool', [])).rejects.toThrow('the program "no-such-tool" is missing');
});

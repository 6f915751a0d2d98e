// The ss_rules model with real packets. The target tells who called, and so whether a packet went through the server.
import { beforeAll, expect, test } from 'vitest';
import { ADDRESS, startLab } from '../../helpers/lab.ts';

type Lab = Awaited<ReturnType<typeof startLab>>;

const FAMILIES = ['ipv4', 'ipv6'];
const source = (last) => ({ ipv4: `11.0.1.${last}`, ipv6: `2a00:0:0:1::${last}` });
const destination = (net) => ({ ipv4: `11.0.${net}.1`, ipv6: `2a00:0:0:${net}::1` });
const around = ({ ipv4, ipv6 }) => [`${ipv4}/24`, `${ipv6}/64`];
const both = (...hosts) => hosts.flatMap(Object.values);

// The first of each is on every list and the second on all later ones, which shows the order.
const FROM = { bypass: source(11), forward: source(12), checkdst: source(13), other: ADDRESS.lan };
const TO = {
  bypass: destination(11),
  forward: destination(12),
  other: destination(13),
  reserved: { ipv4: '192.168.9.1', ipv6: 'fc00::1' },
  server: destination(14),
};
const KEY = { method: 'aes-256-gcm', password: 'for the lab' };

let lab: Lab;
let router: ReturnType<Lab['winnow']>;
let untouched = '';

const section = (head, options) =>
  `config ${head}\n${Object.entries(options)
    .flatMap(([key, value]) =>
      Array.isArray(value) ? value.map((item) => `list ${key} '${item}'\n`) : `option ${key} '${value}'\n`,
    )
    .join('')}`;

function uci(options = {}) {
  const redir = { local_address: '::', local_port: 1100, mode: 'tcp_and_udp', reuse_port: 1 };
  const rules = {
    redir_tcp: 'first',
    redir_udp: 'second',
    src_ips_bypass: both(FROM.bypass),
    src_ips_forward: both(FROM.bypass, FROM.forward).join(' '),
    src_ips_checkdst: both(FROM.bypass, FROM.forward, FROM.checkdst),
    dst_ips_bypass: around(TO.bypass),
    dst_ips_forward: both(TO.bypass, TO.reserved, TO.server),
    dst_ips_forward_file: lab.file('forward.txt', [...around(TO.forward), ...both(TO.forward)].join(' \r\n')),
    ...options,
  };
  const sections = [
    section('server home', { server: ADDRESS.server.ipv4, server_port: 8388, ...KEY }),
    section('ss_redir first', { server: 'home', ...redir }),
    section('ss_redir second', { server: 'home', ...redir }),
    // Never dialled. They put an address at which the target answers among the servers'.
    ...FAMILIES.flatMap((family, index) => [
      section(`server ${family}`, { server: TO.server[family], server_port: 8388, ...KEY }),
      section('ss_redir', { server: family, local_port: 1110 + index }),
    ]),
    section('ss_rules ss_rules', rules),
  ];
  return lab.file('shadowsocks-libev', sections.join(''));
}

/** TCP by tproxy too, and a server that has a name. */
function native(firewall = {}, listen = ':1200') {
  return lab.file('router.json', {
    inbounds: { lan: { type: 'tproxy', listen } },
    outbounds: { home: { type: 'shadowsocks', server: 'home.test:8388', ...KEY } },
    default: 'home',
    dns: { hosts: { 'home.test': both(ADDRESS.server) } },
    firewall: { tcp: 'lan', udp: 'lan', ...firewall },
  });
}

const rules = (...args) => lab.winnow('router', ['rules', ...args]).exited;
const apply = async (config) => expect(await rules('apply', config)).toMatchObject({ status: 0 });
const state = () =>
  lab.sh('router', 'nft list ruleset; for f in -4 -6; do ip $f rule; ip $f route show table all | grep -v fe80; done');

/** For each case, F if it came through the server and B if directly: once if all four kinds of packet agree. */
async function verdicts(cases, { ns = 'lan', networks = ['tcp', 'udp'], patienceMs = 20_000, port = 80 } = {}) {
  const kinds = FAMILIES.flatMap((family) => networks.map((network) => ({ family, network })));
  const probes = cases.flatMap(([from, to]) =>
    kinds.map(({ family, network }) => ({ from: from[family], to: to[family], network, port, family })),
  );
  const argv = [process.execPath, 'test/interop/device/firewall-probe.js', JSON.stringify({ probes, patienceMs })];
  const seen = JSON.parse((await lab.run(ns, argv)).stdout).map((peer, index) => {
    const { from, family } = probes[index];
    return { [from]: 'B', [ADDRESS.serverOut[family]]: 'F' }[peer] ?? peer;
  });
  return cases.map(() => [...new Set(seen.splice(0, kinds.length))].join('/')).join(' ');
}

const toEach = (from) => Object.values(TO).map((to) => [from, to]);
const local = (cases) => verdicts(cases, { ns: 'router', networks: ['tcp'] });

beforeAll(async () => {
  lab = await startLab({ targets: both(...Object.values(TO)) });
  const sources = [FROM.bypass, FROM.forward, FROM.checkdst].flatMap(around);
  const add = (address) => `ip address add ${address} dev eth0 ${address.includes(':') ? 'nodad' : ''}`;
  await lab.sh('lan', sources.map(add).join('\n'));
  await lab.sh('router', 'nft add table inet other; ip rule add fwmark 7 table 7');
  untouched = await state();
  const inbounds = { in: { type: 'shadowsocks', listen: ':8388', allowPrivate: true, keys: [{ id: 'a', ...KEY }] } };
  const server = lab.winnow('server', ['run', lab.file('server.json', { inbounds })]);
  const openwrt = lab.winnow('router', ['run', uci()]);
  router = lab.winnow('router', ['run', native()]);
  await lab.listening('server', server, 8388, ['tcp', 'udp']);
  await lab.listening('router', openwrt, 1100, ['tcp', 'udp']);
  await lab.listening('router', router, 1200, ['tcp', 'udp']);
  return lab.close;
}, 120_000);

// The columns are the destinations: bypass, forward, other, reserved, server.
const [NONE, ALL, LISTED, UNLISTED] = ['B B B B B', 'F F F B F', 'B F B B B', 'B F F B B'];

test.each([
  [{}, { bypass: NONE, forward: ALL, checkdst: LISTED, other: LISTED, local: NONE }],
  [
    { src_default: 'bypass', dst_default: 'forward', local_default: 'checkdst', ifnames: 'eth9 lan*' },
    { bypass: NONE, forward: ALL, checkdst: UNLISTED, other: NONE, local: UNLISTED },
  ],
  [
    { src_default: 'forward', local_default: 'forward' },
    { bypass: NONE, forward: ALL, checkdst: LISTED, other: ALL, local: UNLISTED },
  ],
  [
    { src_default: 'forward', local_default: 'checkdst', ifnames: 'eth9' },
    { bypass: NONE, forward: NONE, checkdst: NONE, other: NONE, local: LISTED },
  ],
])('the verdicts of %j', async (options, expected) => {
  await apply(uci(options));
  const rows = Object.entries(FROM).map(async ([name, from]) => [name, await verdicts(toEach(from))]);
  const found = { ...Object.fromEntries(await Promise.all(rows)), local: await local(toEach(ADDRESS.router)) };
  expect(found).toEqual(expected);
});

test('what fails the extra match goes direct', async () => {
  const match = (protocol, { ipv4, ipv6 }) =>
    `${protocol} dport { 8, 80 } iifname "lan0" ${protocol === 'tcp' ? `ip daddr ${ipv4}` : `ip6 daddr ${ipv6}`}`;
  await apply(uci({ nft_tcp_extra: match('tcp', TO.other), nft_udp_extra: match('udp', TO.other) }));
  const cases = [TO.other, TO.forward].map((to) => [FROM.forward, to]);
  expect(await verdicts(cases, { networks: ['tcp'] })).toBe('F/B B');
  expect(await verdicts(cases, { networks: ['udp'] })).toBe('B/F B');
});

test('a destination is forwarded after its third reset, for a while', async () => {
  await apply(native({ destinations: { bypass: both(TO.bypass), recentResets: { within: '10m', for: '2h' } } }));
  const cases = [TO.other, TO.bypass].map((to) => [ADDRESS.lan, to]);
  const reset = async () => expect(await verdicts(cases, { networks: ['tcp'], port: 81 })).toBe('refused refused');
  await reset();
  await reset();
  expect(await verdicts(cases)).toBe('B B');
  await reset();
  expect(await verdicts([...cases, [ADDRESS.lan, TO.forward]])).toBe('F B B');
  expect(await lab.sh('router', 'nft list set inet winnow ss_rules_dst_forward_rrst_')).toContain(
    `${TO.other.ipv4} timeout 2h`,
  );
});

test('an apply keeps what dnsmasq added, drops what left the config, and a failed one changes nothing', async () => {
  await apply(native({ destinations: { forward: [...around(ADDRESS.target), ...around(TO.forward)] } }));
  const sets = '4#inet#winnow#ss_rules_dst_forward,6#inet#winnow#ss_rules6_dst_forward';
  const flags = ['--no-daemon', '--conf-file=/dev/null', '--no-resolv', `--server=${ADDRESS.target.ipv4}`];
  await lab.listening('router', lab.spawn('router', ['dnsmasq', ...flags, `--nftset=/site.test/${sets}`]), 53);
  await lab.sh('lan', `dig @${ADDRESS.routerLan.ipv4} site.test A site.test AAAA`);

  const config = native({ destinations: { forward: both(TO.other) } });
  await apply(config);
  const cases = [ADDRESS.target, TO.forward, TO.other].map((to) => [ADDRESS.lan, to]);
  expect(await verdicts(cases)).toBe('F B F');

  const before = await state();
  await apply(config);
  expect(await state()).toBe(before);
  const refused = await rules('apply', native({ tcpMatch: 'tcp nonsense 1', mark: 9, routeTable: 9 }));
  expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining('nonsense') });
  expect(await state()).toBe(before);
});

test('with tproxy for TCP, the router stays reachable and its own connections are carried', async () => {
  await apply(native({ sources: { default: 'forward' }, local: 'forward', mark: 5, routeTable: 55 }));
  expect(await state()).not.toMatch(/(lookup|table) 100/);
  expect(await verdicts(toEach(ADDRESS.lan))).toBe(ALL);
  expect(await local(toEach(ADDRESS.router))).toBe(ALL);
  const asked = await lab.sh('lan', `dig +short @${ADDRESS.routerLan.ipv6} who.test TXT`);
  expect(asked).toContain(ADDRESS.router.ipv4);
});

test('while winnow is down, nothing that should be forwarded leaves', async () => {
  await router.stop('SIGKILL');
  const capture = await lab.capture('router', 'wan0', 'port 8 or port 80');
  expect(await verdicts([[ADDRESS.lan, TO.other]], { patienceMs: 300 })).toBe('silent');
  expect(await verdicts([[ADDRESS.lan, TO.reserved]])).toBe('B');
  const seen = await capture.stop();
  for (const family of FAMILIES) {
    expect(seen).toContain(TO.reserved[family]);
    expect(seen).not.toContain(TO.other[family]);
  }
});

test("remove leaves no trace, and another's routing table is left alone", async () => {
  expect(await state()).not.toBe(untouched);
  expect(await rules('remove')).toMatchObject({ status: 0 });
  expect(await state()).toBe(untouched);
  expect(await rules('remove')).toMatchObject({ status: 0 });
  await lab.sh('router', 'ip route add 11.9.0.0/16 dev wan0 table 100');
  expect((await rules('apply', native())).stderr).toContain('routing table 100 is in use');
});

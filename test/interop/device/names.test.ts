// Fake DNS, sniffing and programs, with real packets. All that no rule names is blocked.
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { ADDRESS, PORT, startLab } from '../../helpers/lab.ts';

const { ipv4: TARGET, ipv6: TARGET6 } = ADDRESS.target;
const DIVERT = `
  ip rule add fwmark 1 table 100; ip route add local default dev lo table 100
  ip -6 rule add fwmark 1 table 100; ip -6 route add local default dev lo table 100
  nft 'add table inet t
    add chain inet t lan { type filter hook prerouting priority mangle; }
    add rule inet t lan iifname lan0 meta l4proto { tcp, udp } th dport != 53 tproxy to :1100 meta mark set 1
    add chain inet t own { type nat hook output priority -100; }
    add rule inet t own tcp dport 81 redirect to :1101'`;

let lab: Awaited<ReturnType<typeof startLab>>;
let router: ReturnType<typeof lab.winnow>;
let chosen: string;

async function startRouter() {
  const config = lab.file('router.json', {
    inbounds: {
      names: { type: 'dns', listen: `${ADDRESS.routerLan.ipv4}:53`, fake: true, servers: [TARGET] },
      lan: { type: 'tproxy', listen: '[::]:1100', sniff: { timeout: '1h' } },
      own: { type: 'redirect', listen: '127.0.0.1:1101' },
    },
    rules: [
      { program: ['chosen'], rewrite: ':80', use: 'direct' },
      { domain: ['good.site.test'], use: 'direct' },
    ],
    default: 'block',
  });
  router = lab.winnow('router', ['run', config, '--data', join(lab.folder, 'state')]);
  await router.until(() => router.stderr.includes('running'));
}

beforeAll(async () => {
  lab = await startLab();
  chosen = join(lab.folder, 'chosen');
  copyFileSync((await lab.sh('lan', 'command -v curl')).trim(), chosen);
  await Promise.all([lab.sh('router', DIVERT), startRouter()]);
  return lab.close;
}, 120_000);

async function fetch(ns, program, ...args) {
  const { status, stdout } = await lab.run(ns, [program, '-s', '--noproxy', '*', '--cacert', lab.cert, ...args]);
  return status === 0 ? stdout.trim() : 'refused';
}

const fetchAt = (host, name, scheme = 'https') =>
  fetch('lan', 'curl', '--resolve', `${name}:${PORT[scheme]}:${host}`, `${scheme}://${name}/`);

test('a fake address leads to its name, over TCP and UDP, also after a kill', async () => {
  const dig = (type) => lab.sh('lan', `dig +short +time=15 @${ADDRESS.routerLan.ipv4} good.site.test ${type}`);
  const [ipv4, ipv6] = (await Promise.all([dig('A'), dig('AAAA')])).map((text) => text.trim());
  expect([ipv4, ipv6]).toEqual([expect.stringMatching(/^198\.19\./), expect.stringMatching(/^2001:2:/)]);
  await router.stop('SIGKILL');
  await startRouter();

  // A connected socket takes only a reply that comes from the fake address.
  const echo = (host) => `exec 3<>/dev/udp/${host}/${PORT.echo}; echo -n hello >&3; timeout 15 head -c 5 <&3`;
  for (const host of [ipv4, ipv6]) {
    expect(await fetchAt(host === ipv6 ? `[${host}]` : host, 'site.test')).toContain(ADDRESS.router.ipv4);
    expect((await lab.run('lan', ['bash', '-c', echo(host)])).stdout).toBe('hello');
  }
  expect(await fetchAt('198.19.0.1', 'good.site.test')).toBe('refused');
});

test('the rules see the name in SNI and in Host', async () => {
  expect(await fetchAt(TARGET, 'good.site.test')).toContain(ADDRESS.router.ipv4);
  expect(await fetchAt(`[${TARGET6}]`, 'good.site.test', 'http')).toContain(ADDRESS.router.ipv6);
  expect(await fetchAt(TARGET, 'bad.site.test')).toBe('refused');
});

test('a redirect inbound finds the program', async () => {
  expect(await fetch('router', chosen, `http://${TARGET}:81/`)).toContain(ADDRESS.router.ipv4);
  expect(await fetch('router', 'curl', `http://${TARGET}:81/`)).toBe('refused');
});

test('a tun inbound finds the program, for TCP and UDP', async () => {
  const config = lab.file('tun.json', {
    inbounds: { device: { type: 'tun', routes: ['11.9.0.0/16', '2a09::/16'], dns: false } },
    rules: [{ program: ['chosen', 'dig'], rewrite: TARGET, use: 'direct' }],
    default: 'block',
  });
  const tun = lab.winnow('server', ['run', config, '--data', join(lab.folder, 'tun')]);
  await tun.until(() => tun.stderr.includes('running'));
  for (const url of ['http://11.9.0.1/', 'http://[2a09::1]/']) {
    expect(await fetch('server', chosen, url)).toContain(ADDRESS.serverOut.ipv4);
    expect(await fetch('server', 'curl', url)).toBe('refused');
  }
  expect(await lab.sh('server', 'dig +short +time=15 @11.9.0.1 site.test')).toContain(TARGET);
});

// One laptop's day, in order: each test starts from what the last one left. The laptop is the lab's `lan`.
import { chmodSync, lstatSync, readFileSync } from 'node:fs';
import dns from 'dns-packet';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { ADDRESS, startLab } from '../../helpers/lab.ts';

const RESOLVER = '192.168.7.1';
const SERVER_PORT = 8388;
const KEY = { server: 'server.lab', server_port: SERVER_PORT, method: 'aes-256-gcm', password: 'laptop' };
const LINK = `ss://${btoa(`${KEY.method}:${KEY.password}`).replaceAll('=', '')}@${KEY.server}:${SERVER_PORT}`;
const CONF = `search home.lab\nnameserver ${RESOLVER}\n`;
const PROXIED = Object.values(ADDRESS.serverOut);
const [TARGET4, TARGET6] = [ADDRESS.target.ipv4, `[${ADDRESS.target.ipv6}]`];
const QUERY = dns.encode({ type: 'query', questions: [{ type: 'A', name: 'secret.site.test' }] });
const SLOW = { timeout: 90_000 };
const WAIT = { timeout: 15_000 };
/** All but the tunnel, the lookups of its names, and what keeps a link up. */
const STRAY = `(ip or ip6) and not (host ${ADDRESS.server.ipv4} and port (${SERVER_PORT} or 443))
  and not (icmp6 and ip6[40] >= 129) and not dst ff02::16`;

const ownConf = () => [
  lstatSync('/etc/resolv.conf').ino,
  lstatSync('/etc/resolv.conf').mtimeMs,
  readFileSync('/etc/resolv.conf'),
];
const untouched = ownConf();
let lab: Awaited<ReturnType<typeof startLab>>;
let pristine: string;
let client: ReturnType<typeof lab.spawn>;

const sh = (script) => lab.sh('lan', script);
const curl = async (host, ...flags) =>
  (await lab.run('lan', ['curl', '-sg', '--noproxy', '*', '-m', 20, ...flags, `http://${host}/`])).stdout;
const dig = async (...words) => (await lab.run('lan', ['dig', '+short', '+tries=1', '+time=15', ...words])).stdout;
const settings = () =>
  sh(`for v in -4 -6; do ip $v rule; ip $v route show table all | grep -v 'fe80::.*table local'; done
    nft list ruleset; grep . /proc/sys/net/ipv4/conf/*/rp_filter`);
const start = (link, flags, env = {}) =>
  lab.winnow('lan', ['connect', link, '--tun', '--data', `${lab.folder}/data`, ...flags], { env });

async function connect(link, flags, env?) {
  client = start(link, flags, env);
  await client.until(() => client.stderr.includes('listening'));
}

/** Sends one datagram and waits for no answer. */
const send = (host, port, options = '') =>
  lab.run('lan', ['socat', '-u', '-', `UDP-SENDTO:${host}:${port}${options}`], { input: QUERY });

async function strayDuring(work) {
  const capture = await lab.capture('router', 'lan0', STRAY);
  await work();
  const lines = (await capture.stop()).split('\n').filter((line) => /^IP6? \S+ > /.test(line));
  const ids = lines.flatMap((line) => /: (\d+)\+ A+\? (server\.lab|keys\.site\.test)\./.exec(line)?.[1] ?? []);
  // Nor does the refusal of a late reply count.
  return lines.filter(
    (line) => !/udp port \d+ unreachable/.test(line) && !ids.some((id) => new RegExp(`: ${id}\\b`).test(line)),
  );
}

async function expectTunnel() {
  for (const host of [TARGET4, TARGET6, 'secret.site.test'])
    expect(PROXIED, `${host}\n${client.stderr}`).toContain(await curl(host));
  expect(await dig('secret.site.test')).toMatch(/^198\.19\./);
  for (const way of ['+notcp', '+tcp'])
    expect(await dig(way, `@${RESOLVER}`, 'secret.site.test')).toMatch(/^198\.19\./);
  await send(RESOLVER, 53, ',so-bindtodevice=eth0');
}

async function tryToLeave(seconds = 0.3) {
  await Promise.all([
    ...[TARGET4, TARGET6].flatMap((host) => [
      curl(host, '--interface', 'eth0', '-m', seconds),
      send(host, 7, ',so-bindtodevice=eth0'),
    ]),
    ...[RESOLVER, TARGET4, TARGET6].map((host) => send(host, 53, ',so-bindtodevice=eth0')),
    lab.run('lan', ['ping', '-c1', '-W', seconds, '-I', 'eth0', TARGET4]),
  ]);
}

beforeAll(async () => {
  lab = await startLab({ targets: ['1.1.1.1', '8.8.8.8'] });
  await lab.sh('router', `ip address add ${RESOLVER}/24 dev lan0`);
  await sh('ip address add 192.168.7.2/24 dev eth0; echo 1 > /proc/sys/net/ipv4/conf/eth0/rp_filter');
  lab.file('resolv.lan.conf', CONF);
  const names = [KEY.server, 'keys.site.test'].map((name) => `--address=/${name}/${ADDRESS.server.ipv4}`);
  const dnsmasq = ['dnsmasq', '--no-daemon', '--conf-file=/dev/null', '--no-resolv', '--no-hosts', '--local=/#/'];
  const inbound = {
    type: 'shadowsocks',
    listen: `[::]:${SERVER_PORT}`,
    keys: [{ id: 'laptop', method: KEY.method, password: KEY.password }],
  };
  const provider = `const [cert, key] = process.argv.slice(2).map((path) => fs.readFileSync(path));
    https.createServer({ cert, key }, (_, response) => response.end(process.argv[1])).listen(443);`;
  const config = lab.file('server.json', { inbounds: { inbound } });
  await Promise.all([
    lab.listening('router', lab.spawn('router', [...dnsmasq, ...names]), 53),
    lab.listening('server', lab.winnow('server', ['run', config, '--data', `${lab.folder}/server`]), SERVER_PORT),
    lab.listening(
      'server',
      lab.spawn('server', [process.execPath, '-e', provider, JSON.stringify(KEY), lab.cert, lab.key]),
      443,
    ),
  ]);
  pristine = await settings();
}, 120_000);

afterAll(() => lab?.close());
afterEach(() => expect(ownConf()).toEqual(untouched));

test('without winnow, the capture sees every attempt to leave', SLOW, async () => {
  const stray = (await strayDuring(() => tryToLeave(15))).join('\n');
  for (const host of Object.values(ADDRESS.target)) {
    for (const port of [80, 7, 53]) expect(stray).toContain(`> ${host}.${port}:`);
  }
  expect(stray).toContain(`> ${RESOLVER}.53:`);
  expect(stray).toContain('ICMP echo request');
});

test('connect --tun takes both families and all DNS, and finds a named server', SLOW, async () => {
  await connect(LINK, []);
  expect(await sh('cat /etc/resolv.conf')).toMatch(/^nameserver 198\.18\.0\.2$/m);
  expect(await strayDuring(expectTunnel)).toEqual([]);
  expect(await strayDuring(() => send(RESOLVER, 9))).toContainEqual(expect.stringContaining(`> ${RESOLVER}.9:`));
});

test('a route or a resolv.conf that DHCP brings later takes nothing out of the tunnel', SLOW, async () => {
  await sh(`ip route add ${TARGET4} via ${ADDRESS.routerLan.ipv4}`);
  expect(PROXIED).toContain(await curl(TARGET4));
  await sh(`ip route delete ${TARGET4}`);
  lab.file('resolv.lan.conf', `${CONF}# renewed\n`);
  await expect.poll(() => sh('cat /etc/resolv.conf'), WAIT).toContain('nameserver 198.18.0.2');
});

test('the start after a crash cleans up, so that its stop restores the first settings', SLOW, async () => {
  await client.stop('SIGKILL');
  expect(await settings()).not.toBe(pristine);
  await connect(LINK, []);
  expect(client.stderr).toContain('an earlier run had left');
  expect(PROXIED).toContain(await curl('secret.site.test'));
  expect((await client.stop()).status).toBe(0);
  expect(await settings()).toBe(pristine);
  expect(await sh('cat /etc/resolv.conf')).toBe(`${CONF}# renewed\n`);
  expect(await curl(TARGET4)).toBe(ADDRESS.lan.ipv4);
});

test('a start that fails leaves the kill switch up, which passes only what the link needs', SLOW, async () => {
  const { status, stderr } = await start(LINK, ['--kill-switch', '--listen', '192.168.7.99:1080']).exited;
  expect(status).not.toBe(0);
  expect(stderr).toContain('winnow disconnect');
  expect(await strayDuring(() => Promise.all([tryToLeave(), send(RESOLVER, 9)]))).toEqual([]);
  const dhcp = await strayDuring(async () => {
    await send(RESOLVER, 67, ',bind=:68');
    await send('[ff02::1:2]', 547, ',bind=[::]:546,so-bindtodevice=eth0');
  });
  for (const to of [`${RESOLVER}.67`, 'ff02::1:2.547']) expect(dhcp.join()).toContain(`> ${to}:`);
  await lab.sh('router', 'ip neighbour flush dev lan0');
  await lab.run('router', ['ping', '-c1', '-W0.1', ADDRESS.lan.ipv6]);
  await expect.poll(() => lab.sh('router', `ip neighbour show ${ADDRESS.lan.ipv6}`), WAIT).toContain('lladdr');
});

test('the same table on a router stops what it would forward', SLOW, async () => {
  const table = await sh('nft list table inet winnow_kill_switch');
  const lift = 'nft delete table inet winnow_kill_switch';
  await Promise.all([sh(lift), lab.sh('router', 'nft -f -', { input: table })]);
  const capture = await lab.capture('router', 'wan0', 'port 80 or port 7 or port 53');
  await tryToLeave();
  expect(await capture.stop()).not.toMatch(/^IP6? \S+\.\d+ > /m);
  await lab.sh('router', lift);
  expect((await lab.run('lan', ['ping', '-c1', '-W15', TARGET4])).status).toBe(0);
  await lab.sh('lan', 'nft -f -', { input: table });
});

test(
  'behind the kill switch, a dynamic key is fetched and its server found; after kill -9 nothing leaves',
  SLOW,
  async () => {
    // From here on the laptop has an /etc of its own, in which resolv.conf is a link.
    await sh(`mkdir /run/etc; cd /etc
    for name in alternatives hosts ld.so.cache nsswitch.conf passwd protocols services; do
      [ ! -e $name ] || cp -RP $name /run/etc
    done
    printf '${CONF}' > /run/managed.conf; ln -s ../run/managed.conf /run/etc/resolv.conf
    mount -n --bind /run/etc /etc`);
    const stray = await strayDuring(async () => {
      await connect('ssconf://keys.site.test/key', ['--kill-switch'], { NODE_EXTRA_CA_CERTS: lab.cert });
      await expectTunnel();
      const [refused] = await Promise.all([lab.winnow('lan', ['disconnect']).exited, tryToLeave()]);
      expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining('stop it first') });
      expect(await sh('cat /run/managed.conf')).toBe(CONF);
      await client.stop('SIGKILL');
      await tryToLeave();
      for (const host of [TARGET4, TARGET6]) expect(await curl(host)).toBe('');
    });
    expect(stray).toEqual([]);
  },
);

test(
  'systemd-resolved is told through resolvectl, and --allow-lan opens the LAN but not its resolver',
  SLOW,
  async () => {
    await sh(`echo 'nameserver 127.0.0.53' > /run/managed.conf
    mkdir -p /run/systemd/resolve; printf '${CONF}' > /run/systemd/resolve/resolv.conf`);
    chmodSync(lab.file('resolvectl', '#!/bin/sh\necho "$*" >> /run/resolvectl.log\n'), 0o755);
    await connect(LINK, ['--kill-switch', '--allow-lan'], { PATH: `${lab.folder}:${process.env.PATH}` });
    expect(await sh('readlink /etc/resolv.conf')).toBe('../run/managed.conf\n');
    expect(PROXIED).toContain(await curl(TARGET4));
    await client.stop();
    expect(client.stderr).toContain('the kill switch stays up');
    expect(await sh('cat /run/resolvectl.log')).toMatch(
      /^dns winnow0 198\.18\.0\.2.*\ndomain winnow0 ~\.\ndefault-route winnow0 yes\nflush-caches\nrevert winnow0\nflush-caches\n$/,
    );
    const stray = await strayDuring(() => Promise.all([tryToLeave(), send(RESOLVER, 853), send(RESOLVER, 9)]));
    expect(stray).toEqual([expect.stringContaining(`> ${RESOLVER}.9:`)]);
  },
);

test('disconnect lifts the kill switch and leaves no trace', SLOW, async () => {
  const { status, stdout } = await lab.winnow('lan', ['disconnect']).exited;
  expect({ status, stdout }).toEqual({ status: 0, stdout: expect.stringContaining('Lifted the kill switch') });
  expect(await settings()).toBe(pristine);
  expect(await curl(TARGET6)).toBe(ADDRESS.lan.ipv6);
});

// Unmodified programs on the LAN host, whose packets the router's firewall hands to winnow.
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { ROOT } from '../../helpers/cli.ts';
import { ADDRESS, PORT, startLab, TARGET_NAME } from '../../helpers/lab.ts';
import { findProgram } from '../../peers/process.ts';

const KEY = { method: 'aes-256-gcm', password: 'a password for the lab' };
const SERVER = { server: ADDRESS.server.ipv4, server_port: 8388, ...KEY };
const SPARE_PORT = 8389;
const FAMILIES = ['ipv4', 'ipv6'];
const LISTEN = 1100;
const BOTH = ['tcp', 'udp'];

type Lab = Awaited<ReturnType<typeof startLab>>;
type Process = ReturnType<Lab['spawn']>;

let lab: Lab;
beforeAll(async () => {
  lab = await startLab();
  const file = lab.file('server.json', { ...SERVER, mode: 'tcp_and_udp' });
  for (const port of [SERVER.server_port, SPARE_PORT]) {
    await lab.listening('server', lab.spawn('server', [findProgram('ss-server'), '-c', file, '-p', port]), port, BOTH);
  }
  return lab.close;
}, 60_000);

const section = (head, options) =>
  `config ${head}\n${Object.entries(options)
    .map(([key, value]) => `option ${key} '${value}'\n`)
    .join('')}`;
const inUrl = (host) => (host.includes(':') ? `[${host}]` : host);
const curl = (...args) => lab.run('lan', ['curl', '-qsS', '--noproxy', '*', '-m20', '--cacert', lab.cert, ...args]);
const dig = async (...args) => (await lab.run('lan', ['dig', '+short', '+time=10', ...args])).stdout.trim();
const udp = async (host, size, ...ports) => {
  const { stdout } = await lab.run('lan', [
    process.execPath,
    'test/interop/device/udp-client.js',
    host,
    size,
    ...ports,
  ]);
  return stdout.trim().split('\n');
};

/** Every kind of visit, over both families. The target answers each with the address that it saw. */
async function visitAll() {
  const visits = FAMILIES.map(async (family) => {
    const host = ADDRESS.target[family];
    const pages = ['http', 'https'].map((scheme) => curl(`--${family}`, `${scheme}://${TARGET_NAME}/`));
    const answers = ['+notcp', '+tcp'].map((how) => dig(how, `@${host}`, 'TXT', `asked.${TARGET_NAME}`));
    const seen = await Promise.all([...pages.map(async (page) => (await page).stdout), ...answers]);
    return seen.map((text) => text.replaceAll('"', ''));
  });
  return Promise.all(visits);
}
const allFrom = (caller) => FAMILIES.map((family) => Array(4).fill(caller[family]));

async function expectOnlyThroughServer() {
  const capture = await lab.capture('router', 'wan0');
  expect(await visitAll()).toEqual(allFrom(ADDRESS.serverOut));
  const packets = await capture.stop();
  expect(packets).toContain(`> ${ADDRESS.server.ipv4}.8388: UDP`);
  expect(packets).toContain(`> ${ADDRESS.server.ipv4}.8388: Flags`);
  for (const telltale of [TARGET_NAME, 'asked', ...Object.values(ADDRESS.target), ...Object.values(ADDRESS.lan)]) {
    expect(packets).not.toContain(telltale);
  }
}

async function expectNoLoop(router) {
  for (const family of FAMILIES) {
    const host = ADDRESS.routerLan[family];
    // Reset, at whichever step curl has reached.
    expect([7, 52, 55, 56]).toContain((await curl(`http://${inUrl(host)}:${LISTEN}/`)).status);
    await lab.run('lan', ['bash', '-c', `echo stray >/dev/udp/${host}/${LISTEN}`]);
  }
  await router.until(() => router.stderr.includes('came straight to the port'));
  // This passes the same socket after the strays.
  await udp(ADDRESS.target.ipv4, 1, PORT.echo);
}

test('without winnow the target sees the LAN host, and the outer link shows the name', async () => {
  const capture = await lab.capture('router', 'wan0');
  expect(await visitAll()).toEqual(allFrom(ADDRESS.lan));
  const packets = await capture.stop();
  for (const telltale of [TARGET_NAME, 'asked', ...Object.values(ADDRESS.target)]) expect(packets).toContain(telltale);
});

describe('redirect for TCP and tproxy for UDP, with the rules of winnow', () => {
  let router: Process;
  beforeAll(async () => {
    const file = lab.file(
      'shadowsocks-libev',
      section('server home', SERVER) +
        section('ss_redir in', { server: 'home', local_address: '::', local_port: LISTEN, mode: 'tcp_and_udp' }) +
        section('ss_rules ss_rules', { redir_tcp: 'in', redir_udp: 'in', ifnames: 'lan0', dst_default: 'forward' }),
    );
    const rules = async (verb) =>
      expect(await lab.winnow('router', ['rules', verb, file]).exited).toMatchObject({ status: 0 });
    router = lab.winnow('router', ['run', file]);
    await Promise.all([lab.listening('router', router, LISTEN, BOTH), rules('apply')]);
    return () => Promise.all([router.stop(), rules('remove')]);
  }, 60_000);

  test('curl and dig reach the target only through the server', expectOnlyThroughServer);

  test('once winnow has stopped, nothing gets through', async () => {
    await router.stop();
    expect((await curl(`http://${ADDRESS.target.ipv4}/`)).status).toBe(7);
  });
});

describe('by rules of its own', () => {
  const MANY_PORTS = Array.from({ length: 600 }, (_, index) => 20_000 + index);

  /** The router's own addresses are left out, so that a client can come straight to the port. */
  const divert = (tcp) =>
    lab.sh('router', 'nft -f -', {
      input: `
        table inet lab
        delete table inet lab
        table inet lab {
          chain marked {
            type filter hook prerouting priority mangle
            fib daddr type local return
            iifname lan0 meta l4proto { udp${tcp === 'tproxy' ? ', tcp' : ''} } tproxy to :${LISTEN} meta mark set 1
          }
          chain translated {
            type nat hook prerouting priority dstnat
            fib daddr type local return
            ${tcp === 'redirect' ? `iifname lan0 meta l4proto tcp redirect to :${LISTEN}` : ''}
          }
        }`,
    });

  beforeAll(async () => {
    const route = (ip) => `${ip} rule add fwmark 1 table 100; ${ip} route add local default dev lo table 100`;
    await lab.sh('router', `${route('ip -4')}; ${route('ip -6')}`);
  });

  test('ss-redir -T, by a symbolic link', async () => {
    const link = join(lab.folder, 'ss-redir');
    const isBuilt = process.env.npm_lifecycle_event?.startsWith('test');
    symlinkSync(join(ROOT, isBuilt ? 'bin/winnow.js' : 'src/cli/main.ts'), link);
    const flags = ['-c', lab.file('client.json', SERVER), '-b', '::', '-l', LISTEN, '-uT'];
    const router = lab.spawn('router', [process.execPath, ...(isBuilt ? [] : ['--import', 'tsx']), link, ...flags]);
    await Promise.all([lab.listening('router', router, LISTEN, BOTH), divert('tproxy')]);
    await expectOnlyThroughServer();
    const capture = await lab.capture('router', 'wan0', 'port 8388');
    await expectNoLoop(router);
    expect((await capture.stop()).match(/> \S+\.8388: (UDP|Flags \[S\])/g)).toHaveLength(1);
    await router.stop();
  });

  test('ss_redir sections on one port spread connections over their servers', async () => {
    const sections = [SERVER.server_port, SPARE_PORT].map(
      (port) =>
        section(`server s${port}`, { ...SERVER, server_port: port }) +
        section('ss_redir', { server: `s${port}`, local_port: LISTEN, reuse_port: 1 }),
    );
    const router = lab.winnow('router', ['run', lab.file('spread', sections.join(''))]);
    await Promise.all([lab.listening('router', router, LISTEN), divert('redirect')]);
    const capture = await lab.capture('router', 'wan0', 'tcp[tcpflags] == tcp-syn');
    const { stdout } = await curl('-H', 'Connection: close', `http://${ADDRESS.target.ipv4}/[1-60]`);
    expect(stdout).toBe(ADDRESS.serverOut.ipv4.repeat(60));
    const packets = await capture.stop();
    // More than a health check makes.
    for (const port of [SERVER.server_port, SPARE_PORT])
      expect(packets.split(`.${port}: Flags`).length).toBeGreaterThan(5);
    await router.stop();
  });

  describe('a native config that goes direct', () => {
    let router: Process;
    beforeAll(async () => {
      const inbounds = {
        tcp: { type: 'redirect', listen: `:${LISTEN}` },
        udp: { type: 'tproxy', listen: `:${LISTEN}`, network: 'udp' },
        // Holds the port of the target's echo on every address.
        rival: { type: 'tunnel', listen: `:${PORT.echo}`, target: '127.0.0.1:9', network: 'udp' },
      };
      router = lab.winnow('router', ['run', lab.file('direct.json', { inbounds, log: { access: true } })]);
      await Promise.all([lab.listening('router', router, PORT.echo, ['udp']), divert('redirect')]);
      return () => router.stop();
    }, 60_000);

    test('what comes straight to the port is refused, and is not passed on', async () => {
      await expectNoLoop(router);
      await router.until(() => router.stderr.includes(`target=${ADDRESS.target.ipv4}:${PORT.echo}`));
      expect(router.stderr).not.toMatch(new RegExp(`target=\\S+:${LISTEN}\\b`));
    });

    test.each(FAMILIES)(
      'over %s, each reply comes from where its datagram went, even at a port in use here',
      async (family) => {
        const host = ADDRESS.target[family];
        expect((await curl(`http://${inUrl(host)}/`)).stdout).toBe(ADDRESS.router[family]);
        expect(await udp(host, 4000, PORT.udpPeer, PORT.echo)).toEqual([
          `${host} ${PORT.udpPeer} ${ADDRESS.router[family]}`,
          `${host} ${PORT.echo} echo`,
        ]);
      },
    );

    test('the sockets for replies are bounded, and one that gave way is made again', async () => {
      const host = ADDRESS.target.ipv4;
      const toEcho = `udp dport ${MANY_PORTS[0]}-${MANY_PORTS.at(-1)} dnat to ${host}:${PORT.echo}`;
      await lab.sh(
        'target',
        `nft 'add table ip lab; add chain ip lab in { type nat hook prerouting priority 0; }; add rule ip lab in ${toEcho} random'`,
      );
      const ports = [...MANY_PORTS, MANY_PORTS[0]];
      expect(await udp(host, 10, ...ports)).toEqual(ports.map((port) => `${host} ${port} echo`));
      const open = (await lab.sh('router', `ss -Hanu src ${host}`)).trim().split('\n');
      expect(open.join()).toContain(`${host}:${MANY_PORTS[0]} `);
      expect(open.length).toBeLessThanOrEqual(512);
    });
  });
});

// The lab's LAN and its target's network as two sites. The router dials, the server listens, and wan0 is the outer link.
import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { ADDRESS, PORT, startLab } from '../../helpers/lab.ts';
import { KEY } from '../../helpers/links.ts';
import { seededBytes } from '../../helpers/net.ts';

const PATTERN = { up: [907, 211, 1300], down: [333, 1400] };
const NEAR = ['11.0.1.0/24', '2a00:0:0:1::/64'];
const FAR = ['11.0.3.0/24', '2a00:0:0:3::/64'];
const SERVER = `${ADDRESS.server.ipv4}.8388`;
const FAMILIES = ['ipv4', 'ipv6'];
const FILE = seededBytes('file', 150_000);
const SERVE_FILE = `require('http').createServer((_, out) => out.end(fs.readFileSync(process.argv[1])))
  .listen(8080, () => console.log('ready'))`;
/** What neighbours say on any Ethernet link. */
const NEIGHBOURLY = 'arp or (ip6 and dst net ff02::/16) or (icmp6 and (ip6[40] == 135 or ip6[40] == 136))';

let lab: Awaited<ReturnType<typeof startLab>>;
let server: ReturnType<typeof run>;
let client: ReturnType<typeof run>;

const serverConfig = (site = {}) => ({
  inbounds: { ss: { type: 'shadowsocks', listen: `${ADDRESS.server.ipv4}:8388`, keys: [{ id: 'near', ...KEY }] } },
  metrics: { listen: ':9091' },
  sites: { near: { key: 'near', address: Object.values(ADDRESS.serverOut), local: FAR, remote: NEAR, ...site } },
});

function clientConfig() {
  const profile = `{mode: constant, rate: 4mbit, up: {sizes: [${PATTERN.up}]}, down: {sizes: [${PATTERN.down}]}}`;
  const far = { type: 'shadowsocks', server: `${ADDRESS.server.ipv4}:8388`, ...KEY };
  return {
    outbounds: { far: { ...far, datagramShape: lab.file('profile.yaml', profile) } },
    default: 'block',
    sites: { far: { via: 'far', address: Object.values(ADDRESS.routerLan), local: NEAR, remote: FAR } },
  };
}

const run = (ns, config) => lab.winnow(ns, ['run', lab.file(`${ns}.json`, config), '--data', `${lab.folder}/${ns}`]);
const joins = ({ stderr }) => stderr.split('the sites are joined').length - 1;
const inUrl = (host) => (host.includes(':') ? `[${host}]` : host);
/** Asks until there is one answer. */
const ping = (ns, host, options = '') => lab.sh(ns, `ping -n -c1 -i0.3 -w20 ${options} ${host}`);

/** Everything on the outer link. `packets()` has a line for each. */
async function capture() {
  const options = '-n -l -t -q --immediate-mode -s 128 -B 16384 -Z root -i wan0'.split(' ');
  const dump = lab.spawn('router', ['tcpdump', ...options, `not (${NEIGHBOURLY})`]);
  await dump.until(() => dump.stderr.includes('listening on'));
  const packets = () => dump.stdout.split('\n').slice(0, -1);
  return {
    async take(more) {
      const least = packets().length + more;
      await dump.until(() => packets().length >= least);
      return packets();
    },
    stop: () => dump.stop('SIGKILL'),
  };
}

function expectOnlyThePattern(packets) {
  const sizes = { up: [], down: [] };
  for (const line of packets) {
    const [, from, to, size] = /^IP (\S+) > (\S+): UDP, length (\d+)$/.exec(line) ?? [];
    expect([from, to], line).toContain(SERVER);
    sizes[to === SERVER ? 'up' : 'down'].push(Number(size));
  }
  for (const [way, pattern] of Object.entries(PATTERN)) {
    const first = pattern.indexOf(sizes[way][0]);
    expect(sizes[way].length).toBeGreaterThan(pattern.length);
    expect(sizes[way]).toEqual(sizes[way].map((_, slot) => pattern[(first + slot) % pattern.length]));
  }
}

async function download(ns, host) {
  const sum = await lab.sh(ns, `curl -gsS --noproxy '*' -m 40 http://${inUrl(host)}:8080/ | sha256sum`);
  expect(sum).toContain(createHash('sha256').update(FILE).digest('hex'));
}

beforeAll(async () => {
  lab = await startLab();
  writeFileSync(`${lab.folder}/file`, FILE);
  for (const ns of ['lan', 'target']) {
    const files = lab.spawn(ns, [process.execPath, '-e', SERVE_FILE, `${lab.folder}/file`]);
    await files.until(() => files.stdout.includes('ready'));
  }
  return lab.close;
}, 120_000);

test('refuses to start beside another route to the other site', async () => {
  expect(await run('server', serverConfig()).exited).toMatchObject({
    stderr: expect.stringContaining(`another route into ${NEAR[0]}: ${NEAR[0]} via ${ADDRESS.router.ipv4}`),
  });
});

test('all traffic crosses in one pattern, idle or busy', async () => {
  // Default routes join the two networks in clear, so a leak would arrive.
  await lab.sh(
    'server',
    `ip -4 route flush exact ${NEAR[0]}; ip -4 route replace default via ${ADDRESS.router.ipv4}
     ip -6 route flush exact ${NEAR[1]}; ip -6 route replace default via ${ADDRESS.router.ipv6}`,
  );
  await Promise.all(FAMILIES.map((family) => ping('lan', ADDRESS.target[family])));
  [server, client] = [run('server', serverConfig()), run('router', clientConfig())];
  for (const end of [server, client]) await end.until(() => joins(end));

  const outer = await capture();
  expectOnlyThePattern(await outer.take(300));
  for (const family of FAMILIES) {
    const [lan, target] = [ADDRESS.lan[family], ADDRESS.target[family]];
    await Promise.all([
      ping('lan', target, '-s 8000'),
      ping('target', lan, '-s 1452 -M do'),
      ping('router', ADDRESS.serverOut[family]),
    ]);
    expect(await lab.sh('lan', `dig +short +tries=5 -p ${PORT.dns} @${target} who.test TXT`)).toContain(`"${lan}"`);
    await Promise.all([download('lan', target), download('target', lan)]);
  }
  expectOnlyThePattern(await outer.take(100));
  await outer.stop();
}, 120_000);

test("the server's metrics answer from outside the link, and not through it", async () => {
  const ask = (ns, host, seconds) =>
    lab.run(ns, ['curl', '-gfs', '--noproxy', '*', '-m', seconds, `http://${inUrl(host)}:9091/metrics`]);
  const tries = FAMILIES.flatMap((family) => [
    ask('target', ADDRESS.serverOut[family], '30'),
    ask('lan', ADDRESS.serverOut[family], '1'),
  ]);
  const TIMED_OUT = 28;
  expect((await Promise.all(tries)).map(({ status }) => status)).toEqual([0, TIMED_OUT, 0, TIMED_OUT]);
}, 120_000);

test('a reload lowers the MTU, and senders learn it', async () => {
  const before = joins(server);
  lab.file('server.json', serverConfig({ mtu: 1280 }));
  server.child.kill('SIGHUP');
  await server.until(() => joins(server) > before);
  for (const family of FAMILIES) {
    await download('lan', ADDRESS.target[family]);
    expect(await lab.sh('target', `ip route get ${ADDRESS.lan[family]}`)).toContain('mtu 1280');
    await ping('lan', ADDRESS.target[family], '-s 4000');
  }
}, 120_000);

test('nothing takes another route while an end is dead, and it joins again by itself', async () => {
  const outer = await capture();
  await server.stop('SIGKILL');
  async function expectApart() {
    const tries = FAMILIES.flatMap((family) => [
      lab.run('lan', ['ping', '-c1', '-W0.5', ADDRESS.target[family]]),
      lab.run('target', ['ping', '-c1', '-W0.5', ADDRESS.lan[family]]),
    ]);
    expect((await Promise.all(tries)).map(({ status }) => status)).toEqual([1, 1, 1, 1]);
  }
  await expectApart();
  server = run('server', serverConfig());
  await client.until(() => client.stderr.includes('the sites are apart'));
  await expect.poll(() => joins(server), { timeout: 30_000 }).toBe(1);
  for (const family of FAMILIES) await ping('target', ADDRESS.lan[family]);

  await client.stop();
  await expectApart();
  // Once this ping is in the capture, so is all before it.
  await ping('router', ADDRESS.server.ipv4);
  await expect.poll(async () => (await outer.take(0)).join(), { timeout: 15_000 }).toContain('echo reply');
  const packets = await outer.take(0);
  expect(packets.filter((line) => !/^IP 11\.0\.2\.\S+ > 11\.0\.2\./.test(line))).toEqual([]);

  await lab.sh('router', 'ip -4 route flush proto 87; ip -6 route flush proto 87');
  expect(await lab.sh('router', 'ip -4 route; ip -6 route; ip link')).not.toMatch(/unreachable|winnow-site/);
}, 120_000);

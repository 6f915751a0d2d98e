// The tun inbound on the lab's router, with real packets from its own programs and from the LAN behind it.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { ADDRESS, PORT, startLab, TARGET_NAME } from '../../helpers/lab.ts';

const SECRET = { method: 'aes-256-gcm', password: 'a password for the lab' };
const SERVER_PORT = 8388;
const NAME_SERVER = '198.18.0.2';
const FAMILIES = ['ipv4', 'ipv6'];
const ROUTING = 'ip rule; ip -6 rule; ip -4 route show table all; ip -br link; cat /etc/resolv.conf';

// Sends a datagram of that size from a connected socket, which hears only its peer.
const ASK = `
  const [host, port, size] = process.argv.slice(1);
  const socket = require('dgram').createSocket(host.includes(':') ? 'udp6' : 'udp4');
  const sent = require('crypto').randomBytes(Number(size));
  socket.on('message', (got) => { console.log(got.equals(sent) ? 'same' : String(got)); process.exit(); });
  socket.connect(Number(port), host, () => { socket.send(sent); setInterval(() => socket.send(sent), 500); });
  setTimeout(() => process.exit(1), 20000);`;
// Copies its input to the echo port and back, and ends its half first.
const TALK = `
  const socket = require('net').connect(${PORT.echo}, process.argv[1]);
  socket.on('error', ({ code }) => { console.log(code); process.exit(); });
  process.stdin.pipe(socket).pipe(process.stdout);`;

let lab: Awaited<ReturnType<typeof startLab>>;
let client: ReturnType<typeof lab.winnow>;
let before: string;

const urlHost = (host) => (host.includes(':') ? `[${host}]` : host);
const curl = (ns, ...args) => lab.sh(ns, `curl -sS --noproxy '*' -m 30 --cacert ${lab.cert} ${args.join(' ')}`);
const dig = async (args) => (await lab.sh('router', `dig +short +time=10 ${args}`)).trim();
const asking = (ns, ...args) => lab.spawn(ns, [process.execPath, '-e', ASK, ...args]);
const ask = async (...args) => (await asking(...args).exited).stdout.trim();
const deviceIndex = () => lab.sh('router', 'ip -o link show winnow0 | cut -d: -f1');

function writeConfig(device = {}, rest = {}) {
  const dns = { servers: [ADDRESS.target.ipv4] };
  return lab.file('client.json', {
    inbounds: { device: { type: 'tun', name: 'winnow0', address: '198.18.0.1/16', dns, ...device } },
    outbounds: { home: { type: 'shadowsocks', server: `${ADDRESS.server.ipv4}:${SERVER_PORT}`, ...SECRET } },
    default: 'home',
    metrics: { listen: '127.0.0.1:9100' },
    ...rest,
  });
}

async function reload(device, rest, outcome = /reloaded/) {
  const seen = client.stderr.length;
  writeConfig(device, rest);
  await client.until(() => outcome.test(client.stderr.slice(seen)));
}

async function talk() {
  const run = lab.spawn('router', [process.execPath, '-e', TALK, ADDRESS.target.ipv4], { keepInput: true });
  const say = (word) => run.child.stdin.write(word) && run.until(() => run.stdout.includes(word));
  await say('hello');
  return { run, say };
}

beforeAll(async () => {
  lab = await startLab();
  const inbounds = { main: { type: 'shadowsocks', listen: `:${SERVER_PORT}`, keys: [{ id: 'a', ...SECRET }] } };
  before = await lab.sh('router', ROUTING);
  const server = lab.winnow('server', ['run', lab.file('server.json', { inbounds }), '--data', `${lab.folder}/s`]);
  client = lab.winnow('router', ['run', writeConfig(), '--data', `${lab.folder}/c`]);
  for (const run of [server, client]) await run.until(() => run.stderr.includes('running'));
}, 120_000);

afterAll(() => lab?.close());

describe('a tun inbound', { timeout: 90_000 }, () => {
  test('takes curl and dig to the target through the server, and the outer link shows nothing else', async () => {
    const outer = await lab.capture('router', 'wan0', 'tcp or udp');
    const inner = await lab.capture('server', 'out0', 'tcp or udp');
    for (const family of FAMILIES) {
      const [flag, seenAs] = [`--${family}`, ADDRESS.serverOut[family]];
      expect(await curl('router', flag, `http://${TARGET_NAME}/`)).toBe(seenAs);
      expect(await curl('router', flag, `https://${TARGET_NAME}/`)).toBe(seenAs);
      expect(await curl('lan', `http://${urlHost(ADDRESS.target[family])}/`)).toBe(seenAs);
      expect(await dig(`@${ADDRESS.target[family]} TXT ${family}.${TARGET_NAME}`)).toBe(`"${seenAs}"`);
    }
    for (const way of ['', `+tcp @${NAME_SERVER}`, '@192.168.1.1']) {
      expect(await dig(`${way} TXT own.${TARGET_NAME}`)).toBe(`"${ADDRESS.serverOut.ipv4}"`);
    }

    const [outside, behind] = [await outer.stop(), await inner.stop()];
    expect(behind).toContain(TARGET_NAME);
    expect(outside).not.toContain(TARGET_NAME);
    const packets = outside.match(/^IP6? \S+ > \S+:/gm);
    expect(packets.length).toBeGreaterThan(20);
    expect(packets.filter((line) => !line.includes(`${ADDRESS.server.ipv4}.${SERVER_PORT}`))).toEqual([]);
  });

  test.each(FAMILIES)('answers UDP from the address that was called, over %s', async (family) => {
    const host = ADDRESS.target[family];
    const answers = [
      ask('router', host, PORT.udpPeer, 10),
      ask('router', host, PORT.echo, 9001),
      ask('lan', host, PORT.echo, 1001),
    ];
    expect(await Promise.all(answers)).toEqual([ADDRESS.serverOut[family], 'same', 'same']);
  });

  test.each(FAMILIES)('carries megabytes both ways past a half-close, over %s', async (family) => {
    const input = Array.from({ length: 500_000 }, (_, index) => index).join('\n');
    const { stdout } = await lab.run('router', [process.execPath, '-e', TALK, ADDRESS.target[family]], { input });
    expect(stdout.length).toBe(input.length);
    expect(stdout === input).toBe(true);
  });

  test('refuses and counts what it cannot carry', async () => {
    const fragments = asking('lan', ADDRESS.target.ipv4, PORT.echo, 4000);
    const [listener] = /198\.18\.0\.1\S*:\d+/.exec(await lab.sh('router', 'ss -Hltn'));
    for (const host of [listener.replace(/%\w+/, ''), '198.18.7.7']) {
      await expect(curl('router', `http://${host}/`)).rejects.toThrow(/curl: \((7|52|55|56)\)/);
    }
    await client.until(() => client.stderr.includes('a fragmented packet is dropped'));
    expect((await fragments.stop()).stdout).toBe('');
    const metrics = await curl('router', 'http://127.0.0.1:9100/metrics');
    for (const event of ['fragment', 'stray']) expect(metrics).toMatch(new RegExp(`tun.${event}.* [1-9]`));
  });

  test('keeps its device and connections over a reload, and gets a new device when that changes', async () => {
    const index = await deviceIndex();
    const { run, say } = await talk();
    await reload({ dns: { servers: [ADDRESS.target.ipv4], drop: ['AAAA'] } });
    await say('still there');
    expect(await dig(`AAAA ${TARGET_NAME}`)).toBe('');
    expect(await deviceIndex()).toBe(index);

    await reload({ mtu: 1500, fakeDns: true });
    await run.until(() => run.stdout.includes('ECONNRESET'));
    expect(await lab.sh('router', 'ip link show winnow0')).toContain('mtu 1500');
    expect(await dig(TARGET_NAME)).toMatch(/^198\.19\./);
    expect(await curl('router', `https://${TARGET_NAME}/`)).toMatch(/^(11\.0\.3\.1|2a00:0:0:3::1)$/);
    expect(await ask('router', await dig(TARGET_NAME), PORT.echo, 100)).toBe('same');
  });

  test('comes back when the new device cannot be made', async () => {
    await reload({ name: 'wan0' }, {}, /cannot make the device wan0: there is a device of that name already/);
    expect(await curl('router', `http://${ADDRESS.target.ipv4}/`)).toBe(ADDRESS.serverOut.ipv4);
  });

  test('leaves the machine as it found it', async () => {
    expect((await client.stop()).status).toBe(0);
    expect(await lab.sh('router', ROUTING)).toBe(before);
    expect(await curl('router', `http://${TARGET_NAME}/ -4`)).toBe(ADDRESS.router.ipv4);
  });
});

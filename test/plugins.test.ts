import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join, relative } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { loadConfig } from '../src/config/load.ts';
import { openSource } from '../src/config/source.ts';
import { checkConfig } from '../src/engine/check.ts';
import { formatLink } from '../src/protocols/shadowsocks/link.ts';
import { expectEcho, ROOT, startCli, stop, winnow } from './helpers/cli.ts';
import { start, startClient, startServer } from './helpers/engine.ts';
import { closedPort, eventually, memoryLog, tcpEcho, tcpServer, tempFolder, udpEcho } from './helpers/net.ts';
import { keyOf } from './helpers/shadowsocks.ts';
import { PROXY, socks5Associate, socks5Connect } from './helpers/socks.ts';

const KEY = keyOf('aes-256-gcm');
const SCRIPT = join(ROOT, 'test/helpers/plugin.js');

/** A carrier for helpers/plugin.js. `runs()` gives the report of each start. */
function testPlugin(options = '', more = {}) {
  const file = join(tempFolder(), 'report');
  const runs = () =>
    existsSync(file)
      ? readFileSync(file, 'utf8')
          .split('\n')
          .slice(0, -1)
          .map((line) => JSON.parse(line))
      : [];
  return {
    carriers: [
      { type: 'plugin', program: process.execPath, args: [SCRIPT], options: `${options};report=${file}`, ...more },
    ],
    runs,
    run: (index = 0) => eventually(() => runs()[index] ?? expect.unreachable('the plugin has not started')),
  };
}

/** Installs it as `invert` in a folder of its own, and returns that. */
function pluginFolder() {
  const folder = tempFolder();
  writeFileSync(join(folder, 'invert'), `#!/bin/sh\nexec '${process.execPath}' '${SCRIPT}'\n`, { mode: 0o755 });
  return folder;
}

function stubEnv(name, value) {
  vi.stubEnv(name, value);
  onTestFinished(() => vi.unstubAllEnvs());
}

/** An orphan that nobody reaps stays as a zombie. */
function isAlive(pid) {
  try {
    process.kill(pid, 0);
    return process.platform !== 'linux' || !readFileSync(`/proc/${pid}/stat`, 'utf8').includes(') Z ');
  } catch {
    return false;
  }
}

const expectGone = (...pids) => eventually(() => expect(pids.filter(isAlive)).toEqual([]));

const serverConfig = (inbound, keys = [{ id: 'ann', ...KEY }]) => ({
  inbounds: { ss: { type: 'shadowsocks', listen: '127.0.0.1:0', allowPrivate: true, keys, ...inbound } },
});
const clientConfig = (server, rest = {}) => ({
  inbounds: { proxy: PROXY },
  outbounds: { server },
  default: 'server',
  ...rest,
});
const outbound = (more) => ({ type: 'shadowsocks', server: '127.0.0.1:9', ...KEY, ...more });

async function startPair(serverOptions = '', clientMore = {}) {
  const [far, near] = [testPlugin(`server;${serverOptions}`), testPlugin('', clientMore)];
  const server = await start(serverConfig({ carriers: far.carriers }));
  const client = await startClient(server.address('ss'), { ...KEY, carriers: near.carriers });
  return { far, near, server, client, proxy: client.address('proxy') };
}

async function expectAlive(app) {
  app.write('ping');
  expect(String(await app.read(4))).toBe('ping');
}

async function expectDatagram(client) {
  const [app, echo] = [await socks5Associate(client.address('proxy')), await udpEcho()];
  app.send('ping', echo);
  expect(String((await app.next()).bytes)).toBe('ping');
}

test('plugins carry TCP on both sides, UDP passes beside them on request, and they end with the engine', async () => {
  const { far, near, server, client, proxy } = await startPair('child;stubborn', { directUdp: true });
  await expectEcho(proxy);
  await expectDatagram(client);
  const [farRun, nearRun] = [await far.run(), await near.run()];
  const remote = { SS_REMOTE_HOST: '127.0.0.1', SS_REMOTE_PORT: String(server.address('ss').port) };
  for (const { env } of [farRun, nearRun]) expect(env).toMatchObject({ ...remote, SS_LOCAL_HOST: '127.0.0.1' });
  expect([farRun.pid, farRun.child, nearRun.pid].every(isAlive)).toBe(true);
  await Promise.all([server.stop(), client.stop()]);
  expect(isAlive(farRun.pid)).toBe(false);
  await expectGone(farRun.child, nearRun.pid);
});

test('by default a client sends no datagram beside its plugin', async () => {
  const client = await start(clientConfig(outbound({ carriers: testPlugin().carriers })));
  await expect(socks5Associate(client.address('proxy'))).rejects.toThrow();
});

test('a plugin gets its arguments as written, and none of our secrets', async () => {
  stubEnv('WINNOW_PASSWORD', 'hunter2');
  stubEnv('ANY_TOKEN', 'hunter2');
  const args = ['$HOME; echo "a b"', '*'];
  const plugin = testPlugin('', { args: [SCRIPT, ...args] });
  await start(clientConfig(outbound({ carriers: plugin.carriers })));
  const report = await plugin.run();
  expect(report.args).toEqual(args);
  expect(report.env.PATH).toBe(process.env.PATH);
  expect(JSON.stringify(report)).not.toContain('hunter2');
  expect(JSON.stringify(report)).not.toContain(KEY.password);
});

test('a plugin that is killed is reported and started again, on either side', async () => {
  const { far, near, server, client, proxy } = await startPair();
  for (const [plugin, engine] of [
    [far, server],
    [near, client],
  ]) {
    process.kill((await plugin.run()).pid, 'SIGKILL');
    await plugin.run(1);
    await eventually(() => expectEcho(proxy));
    expect(engine.log.lines).toContainEqual(expect.objectContaining({ level: 'error', cause: 'SIGKILL' }));
  }
});

test('while a plugin keeps failing, the pauses grow and nothing reaches the server', async () => {
  const server = await tcpServer(() => {});
  const client = await startClient(server, { ...KEY, carriers: testPlugin('fail;say=no luck').carriers });
  await expect(socks5Connect(client.address('proxy'), await closedPort())).rejects.toThrow();
  const failures = () => client.log.lines.filter(({ level }) => level === 'error');
  await eventually(() => expect(failures().length).toBeGreaterThan(1));
  const failure = { cause: 'exit status 3', said: 'no luck' };
  expect(failures().slice(0, 2)).toMatchObject([
    { ...failure, restartInMs: 250 },
    { ...failure, restartInMs: 500 },
  ]);
  expect(server.connections).toEqual([]);
});

test("a plugin's output is logged within bounds, and without the secrets in its options", async () => {
  const said = async (options) =>
    (await start(clientConfig(outbound({ carriers: testPlugin(options).carriers })))).log.lines;
  const [quiet, loud] = [await said('say=hello;key=hunter2'), await said('flood')];
  await eventually(() => expect(quiet).toContainEqual(expect.objectContaining({ line: 'hello *******' })));
  await eventually(() => expect(loud.at(-1)?.message).toMatch(/too much/));
  expect(loud.flatMap(({ line }) => line?.length ?? [])).toEqual([1000, ...Array(49).fill(4)]);
});

describe('a server', () => {
  test('does not start if its plugin fails, or if the port is taken', async () => {
    await expect(startServer([KEY], { carriers: testPlugin('server;fail;say=bad option').carriers })).rejects.toThrow(
      /exit status 3.*bad option/,
    );
    const listen = `127.0.0.1:${(await tcpEcho()).port}`;
    await expect(startServer([KEY], { listen, carriers: testPlugin('server').carriers })).rejects.toThrow(
      'another program uses that port',
    );
  });

  test('keeps its plugin when keys change, and hands the port over when the plugin does', async () => {
    const { far, server, proxy } = await startPair();
    const address = server.address('ss');
    const app = await socks5Connect(proxy, await tcpEcho());
    await expectAlive(app);
    const keys = [
      { id: 'ann', ...KEY },
      { id: 'ben', ...keyOf('aes-128-gcm'), limits: { ban: ['10.0.0.0/8'] } },
    ];
    await server.reload(serverConfig({ carriers: far.carriers }, keys));
    await expectAlive(app);
    expect(far.runs()).toHaveLength(1);
    expect(server.log.lines.at(-1).message).toMatch(/every TCP client is 127.0.0.1/);

    await expect(server.reload(serverConfig({ carriers: testPlugin('server;fail').carriers }))).rejects.toThrow(
      'has ended',
    );
    await expectEcho(proxy);

    const next = testPlugin('server');
    await server.reload(serverConfig({ carriers: next.carriers }));
    await expectEcho(proxy);
    await server.reload(serverConfig({}));
    expect([...far.runs(), ...next.runs()].map(({ pid }) => isAlive(pid))).toEqual([false, false, false]);
    await expectEcho((await startClient(address, KEY)).address('proxy'));
  });

  test('lets connections finish through its plugin when it stops', async () => {
    const { server, proxy } = await startPair();
    const app = await socks5Connect(proxy, await tcpEcho());
    await expectAlive(app);
    const stopped = server.stop(20_000);
    for (let round = 0; round < 20; round++) await expectAlive(app);
    app.socket.end();
    await stopped;
    await app.rest();
    expect(app.state).toBe('end');
  });
});

test("after a reload, a client's old plugin stays for its last connection", async () => {
  const { near, client, proxy } = await startPair();
  const app = await socks5Connect(proxy, await tcpEcho());
  await expectAlive(app);
  await client.reload({ inbounds: { proxy: PROXY } });
  await expectEcho(proxy);
  await expectAlive(app);
  app.socket.end();
  await expectGone((await near.run()).pid);
});

describe('refuses', () => {
  const plugin = { type: 'plugin', program: process.execPath };
  const plugged = outbound({ carriers: [plugin] });
  const hop = 'socks5://127.0.0.1:9';
  const linkWith = (name, pluginOptions?) =>
    formatLink({ host: '127.0.0.1', port: 9, ...KEY, plugin: name, pluginOptions });
  test.each([
    ['via', { outbounds: { hop, server: { ...plugged, via: 'hop' } } }, /bypass "via: hop"/],
    [
      "a group's via",
      { outbounds: { hop, one: plugged, server: { type: 'failover', of: ['one'], via: 'hop' } } },
      /bypass "via: hop"/,
    ],
    [
      'a source address',
      clientConfig({ ...plugged, socket: { sourceIpv4: '127.0.0.2' } }),
      /bypass "socket.sourceIpv4"/,
    ],
    ['a plugin inside TLS', clientConfig(outbound({ carriers: [{ type: 'tls' }, plugin] })), /first carrier/],
    ['UDP alone', serverConfig({ network: 'udp', carriers: [plugin] }), /carries no UDP/],
    ['a missing program', serverConfig({ carriers: [{ ...plugin, program: 'no-such-plugin' }] }), /not on the PATH/],
    ['a folder', serverConfig({ carriers: [{ ...plugin, program: ROOT }] }), /not a file that this user can run/],
    ['a zero byte', clientConfig(outbound({ carriers: [{ ...plugin, options: 'a\0' }] })), /zero byte/],
    ["a link's plugin", clientConfig(linkWith('node'), { allowPlugins: ['other'] }), /--allow-plugin node/],
    ['a file in a link', clientConfig(linkWith('node', 'tls;c\\ert=a'), { allowPlugins: ['node'] }), /local file/],
    ['a path in a link', clientConfig(linkWith(process.execPath), { allowPlugins: ['node'] }), /only a bare name/],
  ])('%s', async (_, config, message) => {
    const whole = config.outbounds ? { default: 'server', ...config } : config;
    await expect(checkConfig(whole, memoryLog())).rejects.toThrow(message);
  });

  test('a relative entry of the PATH', async () => {
    stubEnv('PATH', relative('.', pluginFolder()));
    const config = serverConfig({ carriers: [{ ...plugin, program: 'invert' }] });
    await expect(checkConfig(config, memoryLog())).rejects.toThrow('not on the PATH');
  });
});

test("a path is relative to the config's file, and checking runs nothing", async () => {
  const [folder, plugin] = [pluginFolder(), testPlugin('server', { program: './invert' })];
  writeFileSync(join(folder, 'config.json'), JSON.stringify(serverConfig({ carriers: plugin.carriers })));
  const { config } = await loadConfig(openSource(join(folder, 'config.json')));
  expect(config.inbounds.ss.carriers[0].program).toBe(join(folder, 'invert'));
  await checkConfig(config, memoryLog());
  await start(config);
  expect(plugin.runs()).toHaveLength(1);
});

test('connect runs the plugin of a link once it is allowed, and kill -9 leaves nothing behind', async () => {
  const server = await startServer([KEY], { carriers: testPlugin('server').carriers });
  const near = testPlugin('child;stubborn');
  const link = formatLink({
    ...server.address('ss'),
    ...KEY,
    plugin: 'invert',
    pluginOptions: near.carriers[0].options,
  });
  const env = { PATH: `${pluginFolder()}${delimiter}${process.env.PATH}` };
  const client = await startCli(['connect', link, '--listen', '127.0.0.1:0', '--allow-plugin', 'invert'], { env });
  await expectEcho(client.address);
  const { pid, child } = await near.run();
  await stop(client, 'SIGKILL');
  await expectGone(pid, child);
});

test('check writes the consent of the environment into the config that it prints', async () => {
  const link = formatLink({ host: '127.0.0.1', port: 9, method: 'rc4-md5', password: 'old', plugin: 'invert' });
  const PATH = `${pluginFolder()}${delimiter}${process.env.PATH}`;
  const env = { PATH, WINNOW_ALLOW_PLUGINS: 'other, invert', WINNOW_ALLOW_STREAM_CIPHERS: '1' };
  const { stdout } = await winnow(['check', '-', '--json'], { env, input: JSON.stringify(clientConfig(link)) });
  expect(JSON.parse(stdout)).toEqual(
    clientConfig({ link, allowStreamCipher: true }, { allowPlugins: ['other', 'invert'] }),
  );
});

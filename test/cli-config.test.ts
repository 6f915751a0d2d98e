// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are the config's own variables
// `check`, `init`, and the data folder of `run`.
import { existsSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { expectEcho, serve, spawnCli, startCli, stop, winnow } from './helpers/cli.ts';
import { folderWith, saved } from './helpers/config.ts';
import { closedPort, tempFolder } from './helpers/net.ts';

const PROXY = 'inbounds: {p: {type: proxy, listen: "127.0.0.1:0"}}\n';
const dataOf = (run) => / running .*data=(\S+)/.exec(run.stderr)[1];

describe('check', () => {
  test('--json prints what run accepts from another folder, without the variables', async () => {
    const text = `${PROXY}lists: {l: {file: list.txt}}\nlog: {tags: {a: "$\${A}", b: "\${B}", c: 007}}`;
    const path = join(folderWith({ 'config.yaml': text, 'list.txt': 'a.test\n' }), 'config.yaml');
    const { status, stdout } = await winnow(['check', path, '--json'], { env: { B: '${C}' } });
    expect(status).toBe(0);
    expect(JSON.parse(stdout).lists.l.file).toBe(join(dirname(path), 'list.txt'));
    expect((await winnow(['check', '-', '--json'], { input: stdout })).stdout).toBe(stdout);
    const run = await startCli(['run', '-', '--data', tempFolder()], { input: stdout });
    expect(run.stderr).toContain('a="${A}" b="${C}" c=007');
    await expectEcho(run.address);
  });

  test.each(['check', 'run'])('%s tells each fault on a line of its own, and exits with 2', async (command) => {
    const path = saved(`${PROXY}rulez: []\nlog: {level: loud}`);
    const { status, stdout, stderr } = await winnow([command, path]);
    expect([status, stdout]).toEqual([2, '']);
    expect(stderr.split('\n')).toEqual([
      `winnow: ${path}:2:1: unknown key "rulez": did you mean "rules"?`,
      `winnow: ${path}:3:14: log.level: this has to be error, warn, info or debug`,
      '',
    ]);
  });

  test.each([
    [['check', 'missing.yaml'], '', /cannot read missing.yaml: there is no such file/],
    [['check', '-', '--key', 'a'], PROXY, /--key goes with --explain/],
    [['check', '-'], 'log: {retention: 7d}', /input:1:18: log.retention: /],
    [['run', 'ss://hunter2@h.test:1'], '', /for a link, use winnow connect/],
    [['run', '-'], 'rules: []', /nothing to run/],
    [['run', '-'], `${PROXY}default: diretc`, /input:2:10: default: .*did you mean "direct"/],
  ])('%j refuses %j', async (args, input, message) => {
    const { status, stderr } = await winnow(args, { input, env: { XDG_STATE_HOME: tempFolder() } });
    expect([status, stderr]).toEqual([2, expect.stringMatching(message)]);
  });

  test('--explain prints the rule and the path', async () => {
    const input = `${PROXY}outbounds:
  web: http://127.0.0.1:1
  far: {link: "ss://aes-256-gcm:hunter2-hunter3-hunter4@far.test:2", via: web}
  best: {type: failover, of: [far, direct]}
default: best
rules:
  - {port: [25], use: block}
  - {domain: [a.test], key: [ann], rewrite: ":8443", use: far}`;
    const explain = async (...flags) => (await winnow(['check', '-', '--explain', ...flags], { input })).stdout;
    expect(await explain('www.a.test:443', '--key', 'ann', '--network', 'udp')).toBe(
      `target: www.a.test:443 over udp, rewritten to www.a.test:8443
rule:   rules[1] at standard input:9:5
path:   far (shadowsocks, far.test:2, carries no UDP)
          via web (http, 127.0.0.1:1, carries no UDP)\n`,
    );
    expect(await explain('a.test:443')).toMatch(
      /none matches.*\npath: +best \(failover\)\n +- far .*\n +via web .*\n +- direct\n$/,
    );
    expect(JSON.parse(await explain('a.test:25', '--json'))).toMatchObject({ rule: 0, path: { name: 'block' } });
  });
});

describe('init', () => {
  test('writes a private pair that works', async () => {
    const folder = join(tempFolder(), 'new');
    const { port } = await closedPort();
    const flags = ['--host', '127.0.0.1', '--port', String(port), '--method', '2022-blake3-aes-128-gcm'];
    const { status, stdout } = await winnow(['init', folder, ...flags]);
    const paths = [join(folder, 'server.yaml'), join(folder, 'client.yaml')];
    expect([status, stdout]).toEqual([0, `${paths.join('\n')}\n`]);
    expect(paths.map((path) => statSync(path).mode & 0o777)).toEqual([0o600, 0o600]);

    const [server, client] = paths.map((path) => readFileSync(path, 'utf8'));
    const run = (input) => startCli(['run', '-', '--data', tempFolder()], { input });
    await run(server.replace('listen: ":', 'allowPrivate: true\n    listen: "127.0.0.1:'));
    await expectEcho((await run(client.replaceAll(':1080', ':0'))).address);
  });

  test('makes a fresh secret each time, and replaces no file', async () => {
    const folders = [tempFolder(), tempFolder()];
    const init = (folder) => winnow(['init', folder, '--host', 'a.test', '--port', '1']);
    const clients = () => folders.map((folder) => readFileSync(join(folder, 'client.yaml'), 'utf8'));
    await Promise.all(folders.map(init));
    const before = clients();
    expect(before[0]).not.toBe(before[1]);
    rmSync(join(folders[0], 'server.yaml'));
    expect(await init(folders[0])).toMatchObject({ status: 2, stderr: expect.stringContaining('client.yaml exists') });
    expect([clients(), readdirSync(folders[0])]).toEqual([before, ['client.yaml']]);
  });
});

describe('the data folder', () => {
  test('is by default the same for each run of a config, and apart for all else', async () => {
    const env = { XDG_STATE_HOME: tempFolder() };
    const path = saved(PROXY);
    const first = await startCli(['run', path], { env });
    const others = await Promise.all(
      [path, saved(PROXY), '-'].map((each) => startCli(['run', each], { env, input: PROXY })),
    );
    expect(new Set([first, ...others].map(dataOf)).size).toBe(4);
    expect(others[0].stderr).toContain('running already');
    expect(existsSync(join(dataOf(first), 'replay-history'))).toBe(true);
    await stop(first, 'SIGKILL');
    expect(dataOf(await startCli(['run', path], { env }))).toBe(dataOf(first));
  });

  test('may be impossible to make, which costs only what it would keep', async () => {
    const run = await startCli(['run', '-'], { env: { XDG_STATE_HOME: saved('a file') }, input: PROXY });
    expect(run.stderr).toMatch(/warn replay history.* lost at exit.*--data/);
    await expectEcho(run.address);
  });

  test.each([5, 150])('is held by one process at a time, with a name of %i letters', async (length) => {
    const data = join(tempFolder(), 'a'.repeat(length));
    const locks = () => readdirSync(data).filter((file) => file.startsWith('lock-'));
    const server = await serve([], { data });
    const refused = await winnow(['run', '-', '--data', data], { input: PROXY });
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining('another winnow is using') });
    await stop(server, 'SIGKILL');

    const run = await startCli(['run', '-', '--data', data], { input: PROXY });
    expect(locks()).toHaveLength(1);
    expect((await winnow(['serve', '--data', data, '--listen', '127.0.0.1:0'])).status).toBe(1);
    await stop(run);
    expect(locks()).toEqual([]);
  });

  test('goes to exactly one of several that start together', async () => {
    const data = tempFolder();
    const runs = [1, 2, 3].map(() => spawnCli(['run', '-', '--data', data], { input: PROXY }));
    for (const run of runs) await run.until(() => /listening|another winnow/.test(run.stderr));
    expect(runs.filter(({ stderr }) => stderr.includes('listening'))).toHaveLength(1);
  });
});

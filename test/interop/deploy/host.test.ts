// What winnow deploy writes, run: the config by the engine, the units by systemd-analyze, the firewall by the kernel.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, symlinkSync, writeFileSync } from 'node:fs';
import { get } from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { loadConfig } from '../../../src/config/load.ts';
import { openSource } from '../../../src/config/source.ts';
import { ROLES } from '../../../src/operator/deploy/roles/index.ts';
import { expectEcho } from '../../helpers/cli.ts';
import { deployment, put, standInProgram } from '../../helpers/deploy.ts';
import { start } from '../../helpers/engine.ts';
import { tempFolder } from '../../helpers/net.ts';
import { PROXY } from '../../helpers/socks.ts';
import { findProgram, nextAddress, run } from '../../peers/process.ts';

// Packing the real installation takes seconds, and has tests of its own.
vi.mock('../../../src/operator/deploy/mirror/own-package.ts', () => ({
  packOwnPackage: (file) => writeFileSync(file, 'package'),
}));

const NAMES = ROLES.map(({ name }) => name);
const PATIENT = { timeout: 15_000, interval: 100 };

async function fetchPage({ url, password, certSha256 }, path) {
  const request = get(url + path, { auth: `any:${password}`, rejectUnauthorized: false, agent: false });
  const [response] = await once(request, 'response');
  expect(response.socket.getPeerCertificate().fingerprint256.replaceAll(':', '')).toBe(certSha256);
  return { status: response.statusCode, page: await text(response) };
}

test.each([...NAMES.map((name) => [[name]]), [NAMES]])('the links on the gateway relay: %j', async (enabled) => {
  const { root, apply } = deployment();
  const roles = Object.fromEntries(NAMES.map((name) => [name, enabled.includes(name) && { port: nextAddress().port }]));
  const { gateway } = await apply({ roles, gateway: { port: nextAddress().port } });
  // An operator's own fragment, since the echo server is on loopback.
  const inbounds = Object.fromEntries(enabled.map((name) => [name, { allowPrivate: true }]));
  put(root, '/etc/winnow-server/zz-own.json', JSON.stringify({ inbounds }));
  const server = await start((await loadConfig(openSource(join(root, '/etc/winnow-server')))).config);
  expect([...server.inbounds()].sort()).toEqual([...enabled, 'gateway'].sort());
  expect((await fetchPage({ ...gateway, password: 'wrong' }, '')).status).toBe(401);

  for (const name of NAMES) {
    const { status, page } = await fetchPage(gateway, `${name}.html`);
    expect(status).toBe(enabled.includes(name) ? 200 : 404);
    if (status === 404) continue;
    const unescaped = page.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code)).replaceAll('&amp;', '&');
    const [link] = /\b(ss|ssh|brook):\/\/[^\s<"']+/.exec(unescaped);
    expect(decodeURIComponent(link)).toContain(`127.0.0.1:${roles[name].port}`);
    const client = await start({ inbounds: { proxy: PROXY }, outbounds: { link }, default: 'link' });
    await expectEcho(client.address('proxy'));
    await client.stop();
  }
});

test('systemd accepts the units, the user and the owners', async () => {
  const { root, apply, read } = deployment({ program: standInProgram(join(tempFolder(), 'my 100% own')) });
  await apply();
  const units = ['server', 'firewall'].map((name) => `${root}/etc/systemd/system/winnow-${name}.service`);
  // A setting that it does not understand is only a warning.
  const { stdout, stderr } = await run(findProgram('systemd-analyze'), ['verify', '--man=no', ...units]);
  expect(stdout + stderr).not.toContain('winnow');
  await run(findProgram('systemd-analyze'), ['security', '--offline=yes', '--threshold=25', units[0]]);
  await run(findProgram('systemd-sysusers'), [`--root=${root}`]);
  expect(read('/etc/passwd')).toMatch(/^winnow-server:.*nologin$/m);
});

/** A network namespace: `exec` runs a command in it, and `keep` starts one that lasts until the test ends. */
async function namespace() {
  function keepRunning(words, env = {}) {
    const child = spawn('setpriv', ['--pdeathsig', 'KILL', ...words], { env: { ...process.env, ...env } });
    const ended = once(child, 'exit');
    child.stderr.resume();
    onTestFinished(() => void child.kill('SIGKILL'));
    return Object.assign(child, { ended });
  }
  const holder = keepRunning(['unshare', '--net', 'sh', '-c', 'echo; exec cat']);
  await once(holder.stdout, 'data');
  const enter = ['--target', String(holder.pid), '--net'];
  return {
    pid: holder.pid,
    exec: async (line) => (await run('nsenter', [...enter, 'sh', '-ec', line])).stdout,
    keep: (words, env?) => keepRunning(['nsenter', ...enter, ...words], env),
  };
}

test('the firewall closes other ports, follows SSH wherever it moves, and opens when it cannot', async () => {
  const { root, apply } = deployment();
  await apply({ roles: { brook: { port: 9001 } }, firewall: { tcp: [9003] } });
  const [host, visitor, tools] = [await namespace(), await namespace(), tempFolder()];
  await host.exec(`ip link add out type veth peer name in netns ${visitor.pid}
    ip address add 10.9.0.1/24 dev out; ip link set out up; nft add table inet theirs
    nft -c -f ${root}/etc/winnow-firewall/rules.nft`);
  await visitor.exec('ip address add 10.9.0.2/24 dev in; ip link set in up');

  const listen = (program, port) => host.keep([program, `TCP-LISTEN:${port},fork,reuseaddr`, 'PIPE']);
  const reaches = (port) =>
    visitor.exec(`socat -u /dev/null TCP:10.9.0.1:${port},connect-timeout=0.5`).then(
      () => true,
      () => false,
    );
  const expectOpen = (port) => expect.poll(() => reaches(port), PATIENT).toBe(true);
  const expectClosed = (port) => expect.poll(() => reaches(port), PATIENT).toBe(false);
  // The script knows an SSH server by its name, and a socket unit by what systemctl says.
  const sshd = join(tools, 'sshd');
  symlinkSync(findProgram('socat'), sshd);
  put(tools, 'systemctl', '#!/bin/sh\necho "Listen=[::]:2300 (Stream)"\n');
  chmodSync(join(tools, 'systemctl'), 0o755);
  listen(sshd, 2200);
  for (const port of [2300, 9001, 9002, 9003]) listen('socat', port);
  await expectOpen(9002);
  const older = visitor.keep(['socat', '-', 'TCP:10.9.0.1:9002']);
  const echo = async (word) => {
    older.stdin.write(word);
    expect(String((await once(older.stdout, 'data'))[0])).toBe(word);
  };
  await echo('a');

  const keeper = host.keep(['sh', `${root}/etc/winnow-firewall/keep.sh`], { PATH: `${tools}:${process.env.PATH}` });
  const expectLoaded = () => expect.poll(() => host.exec('nft list tables'), PATIENT).toContain('winnow_host');
  await expectLoaded();
  await expectClosed(9002);
  for (const port of [2200, 2300, 9001, 9003]) await expectOpen(port);
  await echo('b');
  listen(sshd, 2201);
  await expectOpen(2201);
  await host.exec('nft delete table inet winnow_host');
  await expectLoaded();

  put(tools, 'systemctl', '#!/bin/sh\nexit 1\n');
  listen(sshd, 2202);
  await keeper.ended;
  expect(await host.exec('nft list tables')).toBe('table inet theirs\n');
});

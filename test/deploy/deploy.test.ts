import { chmodSync, readdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { makeSelfSigned } from '../../src/carriers/tls/self-signed.ts';
import { planRemoval } from '../../src/operator/deploy/deploy.ts';
import { parseProfile } from '../../src/operator/deploy/profile.ts';
import { askProfile } from '../../src/operator/deploy/questions.ts';
import { ROLES } from '../../src/operator/deploy/roles/index.ts';
import { Tree } from '../../src/operator/deploy/tree.ts';
import { ROOT, winnow } from '../helpers/cli.ts';
import { saved } from '../helpers/config.ts';
import { contentsOf, deployment, put, standInProgram } from '../helpers/deploy.ts';
import { tempFolder } from '../helpers/net.ts';

// Packing the real installation takes seconds, and has tests of its own.
vi.mock('../../src/operator/deploy/mirror/own-package.ts', () => ({
  packOwnPackage: (file) => writeFileSync(file, 'package'),
}));

// Each apply draws every page and flushes every file.
vi.setConfig({ testTimeout: 120_000 });

const RULES = '/etc/winnow-firewall/rules.nft';
const UNIT = '/etc/systemd/system/winnow-server.service';
const remove = async (root, system?) => (await planRemoval(new Tree(root), system)).apply();

test('plan writes nothing, apply does what it showed, again does nothing, and remove undoes it', async () => {
  const { root, plan, apply } = deployment();
  put(root, '/etc/systemd/system/other.service', 'theirs');
  const before = contentsOf(root);
  const planned = await plan();
  expect(contentsOf(root)).toEqual(before);
  expect((await apply()).changes).toEqual(planned.changes);

  const applied = contentsOf(root);
  expect(await plan()).toMatchObject({ changes: [], fetches: [] });
  expect(await apply()).toMatchObject({ changes: [], commands: [] });
  expect(contentsOf(root)).toEqual(applied);
  const secret = /^\/(var\/lib\/winnow-deploy|etc\/winnow-server|srv\/winnow-gateway)(?!\/downloads\/)/;
  const closed = Object.keys(applied).filter((path) => secret.test(path));
  expect(closed).toContain('/etc/winnow-server/ssh/host-key');
  expect(closed.filter((path) => statSync(join(root, path)).mode & 0o027)).toEqual([]);

  await remove(root);
  expect(contentsOf(root)).toEqual(before);
});

test('switching a role off removes its port, its rule and its pages, and nothing else', async () => {
  const { root, apply } = deployment();
  await apply();
  const all = contentsOf(root);
  for (const { name } of ROLES) {
    const { changes } = await apply({ roles: { [name]: false } });
    const now = contentsOf(root);
    const isOwn = (path) => new RegExp(`/${name}(\\.yaml$|\\.html$|/|$)`).test(path);
    expect(Object.keys(all).filter(isOwn)).toContain(`/srv/winnow-gateway/fa/${name}.html`);
    expect(Object.keys(now)).toEqual(Object.keys(all).filter((path) => !isOwn(path)));
    const changed = Object.keys(now).filter((path) => now[path] !== all[path]);
    expect(changed.filter((path) => !/\/((index|offline)\.html|(manifest|ports|profile)\.json)$/.test(path))).toEqual([
      RULES,
    ]);
    expect(now[RULES]).toBe(all[RULES].replaceAll(new RegExp(`.*comment "${name}"\n`, 'g'), ''));
    expect(now[RULES]).not.toBe(all[RULES]);
    expect(changes).toContainEqual({ action: 'delete', path: `/etc/winnow-server/${name}.yaml` });
  }
  await apply();
  expect(contentsOf(root)).toEqual(all);
});

test('no role imports another', () => {
  for (const { name } of ROLES) {
    const folder = join(ROOT, 'src/operator/deploy/roles', name);
    for (const file of readdirSync(folder)) {
      expect(readFileSync(join(folder, file), 'utf8')).not.toMatch(/'\.\.\/[^.]|\/roles\//);
    }
  }
});

test('a file that is not ours, or was edited, is neither overwritten nor deleted', async () => {
  const { root, apply } = deployment();
  put(root, UNIT, 'theirs');
  const before = contentsOf(root);
  await expect(apply()).rejects.toThrow(/not written by winnow deploy.*winnow-server\.service/);
  await remove(root);
  expect(contentsOf(root)).toEqual(before);

  rmSync(join(root, UNIT));
  await apply();
  put(root, '/etc/winnow-server/brook.yaml', 'edited');
  put(root, '/etc/winnow-server/mine.yaml', 'mine');
  await expect(apply({ roles: { brook: false } })).rejects.toThrow('brook.yaml');
  await remove(root);
  expect(Object.values(contentsOf(root)).filter(Boolean).sort()).toEqual(['edited', 'mine']);
});

test('a link does not lead a write out of the root', async () => {
  const [{ root, apply }, outside] = [deployment(), tempFolder()];
  symlinkSync(outside, join(root, 'etc'));
  await expect(apply()).rejects.toThrow('leads out of');
  expect(readdirSync(outside)).toEqual([]);
});

test('damaged secrets are not replaced', async () => {
  const { root, apply } = deployment();
  put(root, '/var/lib/winnow-deploy/secrets/brook.json', '{"hunter2');
  await expect(apply()).rejects.toThrow(/brook\.json: it is damaged$/);
});

test('a given certificate is copied for the service, and links then pin nothing', async () => {
  const { apply, read } = deployment();
  const filesFor = async (host) => {
    const { cert, key } = await makeSelfSigned([host]);
    return { cert: saved(cert), key: saved(key) };
  };
  await expect(apply({ certificate: await filesFor('other.test') })).rejects.toThrow('not for 127.0.0.1');
  await apply();
  expect(read('/srv/winnow-gateway/websocket.html')).toContain('pin=');
  const certificate = await filesFor('127.0.0.1');
  await apply({ certificate });
  expect(read('/etc/winnow-server/certificate.pem')).toContain(readFileSync(certificate.cert, 'utf8'));
  expect(read('/srv/winnow-gateway/websocket.html')).not.toContain('pin=');
});

describe('on a host, with stand-ins for its programs', () => {
  function host(program = standInProgram()) {
    const system = {
      ran: [],
      hasUser: false,
      failing: '',
      taken: 0,
      hasProgram: () => true,
      isTaken: async ({ port }) => port === system.taken,
      async run(command) {
        const line = command.join(' ');
        if (line === system.failing || (command[0] === 'getent' && !system.hasUser)) throw new Error('it failed');
        if (command[0] === 'systemd-sysusers') system.hasUser = true;
        if (command[0] !== 'getent') system.ran.push(line);
      },
    };
    const deployed = deployment({ system, program });
    put(deployed.root, '/etc/debian_version');
    put(deployed.root, '/run/systemd/system/any');
    return { ...deployed, system };
  }

  test('services are started, reloaded for a role, and stopped', async () => {
    const { root, plan, apply, system } = host();
    const { commands } = await plan();
    expect(system.ran).toEqual([]);
    await apply();
    expect(system.ran).toEqual(commands.map((command) => command.join(' ')));
    expect(system.ran.splice(0)).toEqual([
      'systemd-sysusers /etc/sysusers.d/winnow-server.conf',
      'systemd-tmpfiles --create /etc/tmpfiles.d/winnow-server.conf',
      'systemctl daemon-reload',
      'systemctl enable winnow-server.service',
      'systemctl restart winnow-server.service',
      'systemctl enable winnow-firewall.service',
      'systemctl restart winnow-firewall.service',
    ]);
    system.taken = 443;
    await apply();
    expect(system.ran).toEqual([]);
    const secrets = '/var/lib/winnow-deploy/secrets/websocket.json';
    rmSync(join(root, secrets));
    const { changes } = await apply({ roles: { ssh: false }, firewall: { enabled: false } });
    expect(changes).toContainEqual({ action: 'update', path: '/etc/winnow-server/websocket.yaml' });
    expect(system.ran[0]).toBe('systemctl disable --now winnow-firewall.service');
    expect(system.ran.splice(0).at(-1)).toBe('systemctl reload-or-restart winnow-server.service');

    put(root, '/var/lib/winnow-server/replay-history');
    await remove(root, system);
    expect(system.ran).toEqual([
      'systemctl disable --now winnow-server.service',
      'systemctl daemon-reload',
      'userdel winnow-server',
    ]);
    expect(Object.keys(contentsOf(root)).filter((path) => path.includes('winnow'))).toEqual([]);
  });

  test('after a command has failed, the next apply finishes the work with the same secrets', async () => {
    const { apply, system } = host();
    system.failing = 'systemctl restart winnow-server.service';
    await expect(apply()).rejects.toThrow('it failed');
    system.failing = '';
    expect((await apply()).changes).toEqual([]);
    expect(system.ran).toContain('systemctl restart winnow-server.service');
  });

  test.each([
    ['tcp port 443 is in use', { taken: 443 }],
    ['is not from winnow deploy', { hasUser: true }],
    ['apt install nftables', { hasProgram: (name) => name !== 'nft' }],
  ])('nothing is touched if: %s', async (cause, state) => {
    const { root, apply, system } = host();
    const before = contentsOf(root);
    Object.assign(system, state);
    await expect(apply()).rejects.toThrow(cause);
    expect([contentsOf(root), system.ran]).toEqual([before, []]);
  });

  test('a program in a closed folder is mounted for the service, and an unreadable one is refused', async () => {
    const program = standInProgram(join(tempFolder(), 'my 100% own'));
    chmodSync(dirname(program.folder), 0o700);
    const { apply, read } = host(program);
    await apply();
    for (const path of [program.node, program.folder]) {
      expect(read(UNIT)).toContain(`\nBindReadOnlyPaths="${path.replace('%', '%%')}"\n`);
    }
    chmodSync(join(program.folder, 'dist'), 0o700);
    await expect(apply()).rejects.toThrow('chmod -R a+rX');
  });
});

test('the questions ask again after a bad answer, and Enter keeps the last one', async () => {
  const answers = ['not a host', 'proxy.example.com', '', 'maybe', 'N', '', '', '', 'yes', 'no'];
  const last = { host: 'old.example.com', roles: { brook: false, ssh: { port: 2222 }, shaped: false } };
  expect(await askProfile(async () => answers.shift(), last)).toEqual({
    host: 'proxy.example.com',
    roles: {
      shadowsocks: { enabled: true },
      'shadowsocks-2022': { enabled: false },
      websocket: { enabled: true },
      brook: { enabled: false },
      ssh: { enabled: true, port: 2222 },
      shaped: { enabled: true },
    },
    firewall: { enabled: false },
  });
});

test.each([
  ['roles: { brok: false }', /did you mean "brook"/],
  ['roles: { ssh: { port: 70000 } }', /roles\.ssh\.port/],
  ['roles: { ssh: { port: 443 } }', /websocket and ssh both have port 443/],
  [`roles: { ${ROLES.map(({ name }) => `${name}: false`)} }`, /every role is off/],
])('the profile %s is refused', async (line, cause) => {
  const planning = parseProfile(`host: proxy.example.com\n${line}\n`, 'host.yaml').then(deployment().plan);
  await expect(planning).rejects.toThrow(cause);
});

test('the command plans from a profile that PowerShell saved', async () => {
  const root = join(tempFolder(), 'root');
  const profile = saved(Buffer.from('\ufeffhost: proxy.example.com\r\nroles:\r\n  brook: false\r\n', 'utf16le'));
  const { status, stdout } = await winnow(['deploy', 'plan', '--root', root, '--profile', profile]);
  expect(status).toBe(0);
  expect(stdout).toContain(`create  ${root}/etc/winnow-server/ssh.yaml\n`);
  expect(stdout).not.toMatch(/brook\.yaml|^run /m);
  expect(readdirSync(dirname(root))).toEqual([]);
});

// Each way to get winnow, from a repository that holds the work tree's files and nothing built. Needs the npm registry.
import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { connect, expectEcho, ROOT, serve, stop } from '../helpers/cli.ts';
import { tempFolder } from '../helpers/net.ts';
import { scanQr } from '../helpers/qr.ts';

const BUILT_PATH = process.platform === 'linux' ? '(native data path)' : '(portable data path';

// A user's shell has nothing of what `npm run` adds, which points into this checkout.
const ADDED_BY_NPM = /^(npm_(package_|lifecycle_|config_(local_|global_)?prefix)|NODE_|INIT_CWD|WINNOW_)/;
const USER_ENV = {
  ...Object.fromEntries(
    Object.keys(process.env).map((name) => [name, ADDED_BY_NPM.test(name) ? undefined : process.env[name]]),
  ),
  PATH: process.env.PATH.split(':')
    .filter((folder) => !folder.includes('node_modules'))
    .join(':'),
  npm_config_prefer_offline: 'true',
};

async function run(cwd, [program, ...words], env = {}) {
  return (await promisify(execFile)(program, words, { cwd, env: { ...USER_ENV, ...env } })).stdout;
}

const shared = mkdtempSync(join(tmpdir(), 'winnow-package-'));
const repository = join(shared, 'repository');
const gitUrl = `git+${pathToFileURL(repository)}`;

beforeAll(async () => {
  const files = await run(ROOT, ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard']);
  for (const file of files.split('\0')) {
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(repository, file));
  }
  const settings = ['user.name=test', 'user.email=test@example.com', 'commit.gpgsign=false'];
  for (const words of [['init'], ['add', '.'], ['commit', '--message', 'Snapshot']]) {
    await run(repository, ['git', ...settings.flatMap((setting) => ['-c', setting]), ...words]);
  }
});
afterAll(() => rmSync(shared, { recursive: true, force: true }));

async function freshClone() {
  const clone = join(tempFolder(), 'a clone');
  await run(shared, ['git', 'clone', repository, clone]);
  return clone;
}

let packing = null;
/** Packs once, in a clone that is gone by the time anything is installed. Gives `{file, paths}`. */
function packed() {
  packing ??= freshClone().then(async (clone) => {
    const [{ filename, files }] = JSON.parse(await run(clone, ['npm', 'pack', '--json', '--pack-destination', shared]));
    rmSync(clone, { recursive: true });
    return { file: join(shared, filename), paths: files.map(({ path }) => path) };
  });
  return packing;
}

/** Returns the path of the installed command. */
async function installGlobally(what, { cwd = shared, env = {} } = {}) {
  const prefix = tempFolder();
  await run(cwd, ['npm', 'install', '--global', '--prefix', prefix, what], env);
  return join(prefix, 'bin', 'winnow');
}

async function expectRelays(winnow, dataPath = BUILT_PATH) {
  const options = { command: [winnow], cwd: tempFolder(), env: USER_ENV };
  expect(await run(options.cwd, [winnow, '--version'])).toContain(dataPath);
  const { link } = await serve(['--allow-private'], options);
  await expectEcho((await connect(link, options)).address);
  expect(scanQr(await run(options.cwd, [winnow, 'link', 'qr', link]))).toBe(link);
}

test('the packed file holds no test and no binary, and installs a winnow that relays', async () => {
  const { file, paths } = await packed();
  expect(paths).toEqual(expect.arrayContaining(['LICENSE', 'README.md', 'docs/cli.md']));
  // SQLite's driver is a binary for one platform, so each install has to fetch its own.
  expect(paths.filter((path) => /libsql|\.node$/.test(path))).toEqual([]);
  const ours = paths.filter((path) => !path.startsWith('node_modules/'));
  expect(ours.filter((path) => /\.test\.|\.node$|^(src|test)\//.test(path))).toEqual([]);
  await expectRelays(await installGlobally(file));
});

test('with no compiler it installs too, and relays on the portable path', async () => {
  const winnow = await installGlobally((await packed()).file, { env: { CC: join(shared, 'no-such-compiler') } });
  await expectRelays(winnow, '(portable data path: the native core is not built)');
});

test('a git URL installs globally', async () => {
  await expectRelays(await installGlobally(gitUrl));
});

test('a git URL installs into a project', async () => {
  const project = tempFolder();
  writeFileSync(join(project, 'package.json'), '{}');
  await run(project, ['npm', 'install', gitUrl]);
  await expectRelays(join(project, 'node_modules', '.bin', 'winnow'));
});

test('a fresh clone installs globally', async () => {
  await expectRelays(await installGlobally('.', { cwd: await freshClone() }));
});

test('npm start sets up a fresh clone, and does not do so twice', async () => {
  const clone = await freshClone();
  const start = async () => {
    // The helper's first word, `serve`, is already in the script.
    const command = ['sh', '-c', 'shift; exec npm start --silent -- "$@"', 'sh'];
    const server = await serve(['--allow-private'], { command, cwd: clone, env: USER_ENV });
    // npm passes SIGTERM on to the server, which SIGKILL would leave behind.
    onTestFinished(() => stop(server));
    await expectEcho((await connect(server.link, { command: [join(clone, 'bin', 'winnow.js')] })).address);
    expect((await stop(server)).status).toBe(0);
    return ['node_modules/.package-lock.json', 'dist/.built'].map((path) => statSync(join(clone, path)).mtimeMs);
  };
  expect(await start()).toEqual(await start());
  expect(await run(clone, ['git', 'status', '--porcelain'])).toBe('');
});

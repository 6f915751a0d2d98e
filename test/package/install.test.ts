// Each way to get winnow from a repository that holds nothing built. Needs the npm registry.
import { statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, inject, onTestFinished, test } from 'vitest';
import { connect, expectEcho, serve, stop } from '../helpers/cli.ts';
import { tempFolder } from '../helpers/net.ts';
import { expectRelays, installGlobally } from './installed.ts';
import { run, USER_ENV } from './user.ts';

const gitUrl = `git+${pathToFileURL(inject('repository'))}`;

async function freshClone() {
  const folder = tempFolder();
  await run(folder, ['git', 'clone', inject('repository'), 'a clone']);
  return join(folder, 'a clone');
}

test('a git URL installs globally', async () => {
  await expectRelays([await installGlobally(gitUrl)]);
});

test('a git URL installs into a project', async () => {
  const project = tempFolder();
  writeFileSync(join(project, 'package.json'), '{}');
  await run(project, ['npm', 'install', gitUrl]);
  await expectRelays([join(project, 'node_modules', '.bin', 'winnow')]);
});

test('a fresh clone installs globally', async () => {
  await expectRelays([await installGlobally('.', { cwd: await freshClone() })]);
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

// What all package tests share, made once: a repository of the work tree's files, the file packed from it, and a
// project that installed that file with no scripts. Tests get them by `inject('repository' | 'packed' | 'project')`.
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run } from './user.ts';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

async function snapshot(repository) {
  const files = await run(ROOT, ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard']);
  for (const file of files.split('\0')) {
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(repository, file));
  }
  const settings = ['user.name=test', 'user.email=test@example.com', 'commit.gpgsign=false'];
  for (const words of [['init'], ['add', '.'], ['commit', '--message', 'Snapshot']]) {
    await run(repository, ['git', ...settings.flatMap((setting) => ['-c', setting]), ...words]);
  }
}

/** Packs in a clone that is gone by the time anything is installed. */
async function pack(repository, folder) {
  const clone = join(folder, 'a clone');
  await run(folder, ['git', 'clone', repository, clone]);
  const [{ filename, files }] = JSON.parse(await run(clone, ['npm', 'pack', '--json', '--pack-destination', folder]));
  rmSync(clone, { recursive: true });
  return { file: join(folder, filename), paths: files.map(({ path }) => path) };
}

export default async function setUp({ provide }) {
  const folder = mkdtempSync(join(tmpdir(), 'winnow-package-'));
  const remove = () => rmSync(folder, { recursive: true, force: true });
  const [repository, project] = [join(folder, 'repository'), join(folder, 'a project')];
  try {
    await snapshot(repository);
    const packed = await pack(repository, folder);
    mkdirSync(project);
    writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
    await run(project, ['npm', 'install', '--ignore-scripts', packed.file]);
    for (const [name, value] of Object.entries({ repository, packed, project })) provide(name, value);
  } catch (error) {
    remove();
    throw error;
  }
  return remove;
}

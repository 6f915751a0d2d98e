// Deployments into folders, with a stand-in for the installed program.
import { chmodSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { planDeployment } from '../../src/operator/deploy/deploy.ts';
import { profileSchema } from '../../src/operator/deploy/profile.ts';
import { Tree } from '../../src/operator/deploy/tree.ts';
import { memoryLog, tempFolder } from './net.ts';

export function put(root, path, text = '') {
  mkdirSync(dirname(join(root, path)), { recursive: true });
  writeFileSync(join(root, path), text);
}

export function standInProgram(folder = tempFolder()) {
  const files = ['node', 'bin/winnow.js', 'dist/cli/main.js'];
  for (const path of files) put(folder, path);
  for (const path of ['', 'bin', 'dist', ...files]) chmodSync(join(folder, path), 0o755);
  return { node: join(folder, 'node'), folder, libraries: [] };
}

/** No client software is fetched. */
export const profileWith = (keys = {}) =>
  profileSchema.parse({ host: '127.0.0.1', bind: '127.0.0.1', mirror: { clients: false }, ...keys });

/** `plan(keys)` and `apply(keys)` take the keys of a profile. */
export function deployment({ root = tempFolder(), program = standInProgram(), system = undefined } = {}) {
  const plan = (keys?) => planDeployment(new Tree(root), profileWith(keys), program, system);
  async function apply(keys?) {
    const planned = await plan(keys);
    return { ...planned, ...(await planned.apply(memoryLog())) };
  }
  return { root, plan, apply, read: (path) => readFileSync(join(root, path), 'utf8') };
}

/** Every file's text, and null for every folder. */
export function contentsOf(root) {
  const read = (path) => (statSync(path).isDirectory() ? null : readFileSync(path, 'utf8'));
  return Object.fromEntries(readdirSync(root, { recursive: true }).map((path) => [`/${path}`, read(join(root, path))]));
}

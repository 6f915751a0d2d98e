import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { packModules } from '../../scripts/pack-modules.js';
import { tempFolder } from '../helpers/net.ts';

function folderOf(files) {
  const folder = realpathSync(tempFolder());
  for (const [name, text] of Object.entries({ 'package.json': '{"type":"module"}', ...files })) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  return folder;
}

test('a packed module has one live state and its own URL, however it is reached', async () => {
  const folder = folderOf({
    'deep/count.js': `import { basename as last } from 'node:path';
export let count = 0;
export const add = () => count++;
export const place = [import.meta.url, last('a/b')];`,
    'apart.js': "import { add } from './deep/count.js';\nexport const addApart = add;",
    'unused.js': "console.log('loaded too early');",
    'main.js': `import { add, count, place } from './deep/count.js';
export const never = () => import('./unused.js');
const later = await import('./deep/count.js');
add();
(await import('./apart.js')).addApart();
console.log(JSON.stringify([count, later.count, ...place]));`,
  });
  await packModules(folder, { first: ['<main.js'], second: ['main.js'] });
  expect(readFileSync(join(folder, 'deep/count.js'), 'utf8')).toContain('../packs/first.js');
  const printed = execFileSync(process.execPath, [join(folder, 'main.js')], { encoding: 'utf8' });
  expect(JSON.parse(printed)).toEqual([2, 2, pathToFileURL(join(folder, 'deep/count.js')).href, 'b']);
});

test('a seldom used built-in module loads when it is first used', async () => {
  const folder = folderOf({
    'main.js': `import dns from 'node:dns';
import { readFile as read } from 'node:fs/promises';
const loaded = () => ['dns', 'fs/promises'].map((name) => process.moduleLoadList.includes('NativeModule ' + name));
// Some releases of Node.js load fs/promises for themselves.
const [before] = loaded();
const used = [typeof new dns.Resolver().getServers, await read(new URL('word', import.meta.url), 'utf8')];
console.log(JSON.stringify([before, ...used, ...loaded()]));`,
    word: 'read',
  });
  await packModules(folder, { only: ['main.js'] });
  const printed = execFileSync(process.execPath, [join(folder, 'main.js')], { encoding: 'utf8' });
  expect(JSON.parse(printed)).toEqual([false, 'function', 'read', true, true]);
});

test.each([
  ["import './shared.js';\nawait import('./apart.js');", 'main.js waits for shared.js'],
  ["export * from './shared.js';", 'main.js is packed'],
  ['console.log(import.meta.dirname);', 'main.js is packed'],
  ["export const load = (name) => import('./' + name);", 'main.js is packed'],
])('the build refuses what would not work in a pack: %j', async (main, complaint) => {
  const folder = folderOf({ 'main.js': main, 'apart.js': "import './shared.js';", 'shared.js': 'export const a = 1;' });
  await expect(packModules(folder, { only: ['main.js'] })).rejects.toThrow(complaint);
});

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

test.each([
  ["import './shared.js';\nawait import('./apart.js');", 'main.js waits for shared.js'],
  ["export * from './shared.js';", 'main.js is packed'],
  ['console.log(import.meta.dirname);', 'main.js is packed'],
  ["export const load = (name) => import('./' + name);", 'main.js is packed'],
])('the build refuses what would not work in a pack: %j', async (main, complaint) => {
  const folder = folderOf({ 'main.js': main, 'apart.js': "import './shared.js';", 'shared.js': 'export const a = 1;' });
  await expect(packModules(folder, { only: ['main.js'] })).rejects.toThrow(complaint);
});

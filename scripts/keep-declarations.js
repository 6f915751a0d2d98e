// tsc declares every module. Only what the library's entry points reach is shipped, and that has to stand by itself.
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';

export function keepDeclarations(root) {
  const dist = join(root, 'dist');
  const { exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const entries = Object.values(exports).flatMap(({ types }) =>
    types?.startsWith('./dist/') ? join(root, types) : [],
  );
  const kept = new Set(entries.filter((file) => existsSync(file)));
  for (const file of kept) {
    for (const [, name] of readFileSync(file, 'utf8').matchAll(
      /^(?!\s*(?:\/?\*|\/\/)).*?(?:from |import\()['"]([^'"]+)/gm,
    )) {
      const path = join(dirname(file), name.replace(/\.ts$/, '.d.ts'));
      if (name.startsWith('.') && path.startsWith(join(dist, 'library', '/'))) kept.add(path);
      else if (!name.startsWith('node:')) throw new Error(`${relative(root, file)} makes the types of ${name} public`);
    }
  }
  for (const name of readdirSync(dist, { recursive: true })) {
    if (name.endsWith('.d.ts') && !kept.has(join(dist, name))) rmSync(join(dist, name));
  }
}

// Each folder of src/ may import only from itself and from those before it in this list.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';
import { fileURLToPath } from 'node:url';

const LAYERS = [
  'base',
  'net',
  'crypto',
  'protocols',
  'carriers',
  'shaping',
  'routing',
  'device',
  'config',
  'engine',
  'operator',
  'audit',
  'doctor',
  'library',
  'cli',
];

const root = process.argv[2] ?? fileURLToPath(new URL('../src', import.meta.url));
const layerOf = (path) => LAYERS.indexOf(path.split(sep)[0]);
const problems = [];

for (const file of readdirSync(root, { recursive: true })) {
  if (!file.endsWith('.ts') || file.endsWith('.test.ts')) continue;
  if (layerOf(file) < 0) problems.push(`${file} is in no known layer`);
  const text = readFileSync(join(root, file), 'utf8');
  for (const [, specifier] of text.matchAll(/(?:from |import |import\()'(\.[^']*)'/g)) {
    const layer = layerOf(join(dirname(file), specifier));
    if (layer < 0 || layer > layerOf(file)) problems.push(`${file} must not import ${specifier}`);
  }
}

for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;

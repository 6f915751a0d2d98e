// Starting a worker and importing the engine costs more than most test files do, so files share workers where they can.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

/** What replaces a module, a global or the clock, what looks at the whole process, and QUIC, whose children outlive a test. */
const NEEDS_OWN_PROCESS =
  /\bvi\.(?!waitFor|fn\b)|\bprocess\.(?!\s|execPath|platform|env\.\w+\b(?! = ))|globalThis|\/proc\/self|\bquic\b/i;
/** These fill tables and use up budgets that belong to the process, or check what it holds. */
const WHOLE_PROCESS_FOLDERS = /^test\/(bounds|faults|library)\//;
/** These touch the process only to start children with its environment. */
const HARMLESS = ['test/helpers/cli.ts'];

const verdicts = new Map(HARMLESS.map((file) => [file, false]));

/** Judges a file together with the helpers that it imports. */
function needsOwnProcess(file) {
  if (verdicts.has(file)) return verdicts.get(file);
  verdicts.set(file, false);
  const text = readFileSync(file, 'utf8');
  const helpers = [...text.matchAll(/from '(\.[^']+)'/g)]
    .map(([, path]) => join(dirname(file), path))
    .filter((path) => path.startsWith('test/') && existsSync(path));
  verdicts.set(file, NEEDS_OWN_PROCESS.test(text) || helpers.some(needsOwnProcess));
  return verdicts.get(file);
}

/** Splits a project in two: the files that need a process of their own, and those that share one. */
export function withSharedWorkers({ test }) {
  const files = ['src', 'test']
    .flatMap((folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name)))
    .filter((file) => file.endsWith('.test.ts'));
  const alone = files.filter((file) => WHOLE_PROCESS_FOLDERS.test(file) || needsOwnProcess(file));
  const sharing = files.filter((file) => !alone.includes(file));
  const without = (others) => ({ exclude: [...test.exclude, ...others], experimental: { fsModuleCache: true } });
  return [
    { test: { ...test, ...without(sharing) } },
    { test: { ...test, ...without(alone), name: `${test.name}-shared`, isolate: false } },
  ];
}

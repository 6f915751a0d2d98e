import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { judge } from '../../../bench/soak/verdict.ts';
import { run } from '../../peers/process.ts';

const cwd = fileURLToPath(new URL('../../..', import.meta.url));

test('ten seconds of the soak pass', { timeout: 300_000 }, async () => {
  const soak = [process.execPath, '--import', 'tsx', 'bench/soak.ts', '--minutes', `${10 / 60}`];
  const { stdout } = await run('bash', ['scripts/in-namespace.sh', ...soak], { cwd });
  expect(stdout).toMatch(/Verified: [1-9]\d+ streams.*\n.* [1-9]\d* revocations[\s\S]*\nPassed\.\n$/);
});

test('its verdict fails each kind of leak, and neither a lone peak nor a table that fills', () => {
  const MIB = 2 ** 20;
  const before = { descriptors: 50, threads: 11 };
  function leaks(sampleAt, after = {}) {
    const memory = Array.from({ length: 24 }, (_, at) => ({ live: 0, resident: 0, ...sampleAt(at) }));
    return judge({ name: 'it', workers: 1, tableBytes: 20 * MIB, memory, before, after: { ...before, ...after } })
      .filter(({ isFlat }) => !isFlat)
      .map(({ cells }) => cells[0]);
  }
  expect(leaks((at) => ({ live: at === 23 ? 99 * MIB : 0, resident: 2 * at * MIB }))).toEqual([]);
  expect(leaks((at) => ({ live: (at * MIB) / 4 }))).toEqual(['it: live memory, MiB']);
  expect(leaks((at) => ({ resident: 4 * at * MIB }))).toEqual(['it: resident memory, MiB']);
  expect(leaks(() => ({}), { descriptors: 51, threads: 12 })).toEqual(['it: descriptors', 'it: threads']);
});

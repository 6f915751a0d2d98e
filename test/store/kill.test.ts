import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { isDeepStrictEqual } from 'node:util';
import { build } from 'esbuild';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT } from '../helpers/cli.ts';
import { seededBytes, sleep, tempFolder } from '../helpers/net.ts';

const ROUNDS = 100;

/** What writer.ts should find after that many of its steps. */
function stateAfter(steps) {
  const [keys, usage] = [{}, new Map()];
  let revision = 1;
  for (let step = 0; step < steps; step++) {
    const [id, old] = [`k${step >> 2}`, `k${(step >> 2) - 3}`];
    if (step % 4 < 2) keys[id] = step % 4 === 0 ? 'new' : 'renamed';
    if (step % 4 === 2) usage.set(id, step);
    if (step % 4 < 2 || (step % 4 === 3 && usage.delete(old) && delete keys[old])) revision++;
  }
  const bytes = [...usage.values()].reduce((sum, each) => sum + each, 0);
  return { keys, bytes, bytesOfKeys: bytes, revision };
}

test('100 rounds of kill -9 during writes lose no acknowledged change, and leave none half done', async () => {
  const folder = tempFolder();
  // One plain file starts many times faster than the source.
  const outfile = join(folder, 'writer.mjs');
  await build({ entryPoints: [`${ROOT}test/store/writer.ts`], bundle: true, platform: 'node', format: 'esm', outfile });
  function start() {
    const env = { NODE_PATH: `${ROOT}node_modules` };
    const child = spawn(process.execPath, [outfile], { env, stdio: ['pipe', 'pipe', 'inherit'] });
    onTestFinished(() => void child.kill('SIGKILL'));
    const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    return { child, lines, closed: once(child, 'close') };
  }

  const pauses = seededBytes('kill', ROUNDS + 1);
  let acknowledged = 0;
  let next = start();
  for (const [round, pause] of pauses.entries()) {
    const { child, lines, closed } = next;
    if (round < ROUNDS) next = start();
    // No other process has the store open, so each one has to recover it.
    child.stdin.write(`${folder}\n`);
    const found = JSON.parse((await lines.next()).value);
    // The step that was under way may be there too.
    if (isDeepStrictEqual(found, stateAfter(acknowledged + 1))) acknowledged++;
    expect(found).toEqual(stateAfter(acknowledged));

    child.stdin.write(`${acknowledged}\n`);
    expect((await lines.next()).value).toBe(String(acknowledged++));
    await sleep(pause % 8);
    child.kill('SIGKILL');
    for await (const line of lines) acknowledged = Number(line) + 1;
    expect(await closed).toEqual([null, 'SIGKILL']);
  }
}, 300_000);

// The library as a project gets it from the packed file.
import { cpSync, mkdirSync, readdirSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { ROOT } from '../helpers/cli.ts';
import { tempFolder } from '../helpers/net.ts';
import { run } from './user.ts';

const installed = join(inject('project'), 'node_modules', 'winnow-proxy');
const checkedOut = (name) => join(ROOT, 'node_modules', name);

/** A project that has the installed package, and `others` from this checkout. */
function projectWith(...others) {
  const project = tempFolder();
  cpSync(join(inject('project'), 'package.json'), join(project, 'package.json'));
  for (const [name, from] of [['winnow-proxy', installed], ...others.map((name) => [name, checkedOut(name)])]) {
    mkdirSync(dirname(join(project, 'node_modules', name)), { recursive: true });
    symlinkSync(from, join(project, 'node_modules', name));
  }
  return project;
}

test.each(readdirSync(join(ROOT, 'examples', 'library')))('examples/library/%s ends by itself', async (name) => {
  const project = projectWith('express', 'hono', '@hono/node-server');
  cpSync(join(installed, 'examples', 'library', name), join(project, name));
  for (const path of ['native', 'portable']) {
    // Without the variable the core is used wherever there is one.
    await run(project, [process.execPath, name], path === 'portable' ? { WINNOW_DATA_PATH: path } : {});
  }
});

test("a consumer compiles under strict, with no types but Node's", async () => {
  const project = projectWith('@types/node');
  cpSync(join(ROOT, 'test', 'package', 'library-consumer.ts'), join(project, 'consumer.ts'));
  const flags = '--noEmit --strict --module nodenext --target es2023 --lib es2023 --types node'.split(' ');
  const tsc = [process.execPath, checkedOut('typescript/bin/tsc'), ...flags, 'consumer.ts'];
  expect(await run(project, tsc).catch((error) => error.stdout || error.message)).toBe('');
});

test('the library prints nothing, handles no signal, replaces no global, and hides its insides', async () => {
  const script = `
    import assert from 'node:assert/strict';
    const globals = () => Reflect.ownKeys(globalThis).map((key) => [key, Object.getOwnPropertyDescriptor(globalThis, key)]);
    const [before, events] = [globals(), process.eventNames()];
    const [{ createDialer }] = await Promise.all(
      ['', '/socks', '/chaff', '/links', '/packages'].map((entry) => import('winnow-proxy' + entry)),
    );
    assert.deepEqual(Reflect.ownKeys(globalThis), before.map(([key]) => key));
    const dialer = await createDialer('socks5://127.0.0.1:1');
    dialer.dispatcher();
    await dialer.close();
    assert.deepEqual(process.eventNames(), events);
    for (const [key, { value }] of before) if (value) assert.equal(globalThis[key], value);
    assert.deepEqual(Object.getOwnPropertySymbols(globalThis).filter((key) => /undici/.test(key.description)), []);
    await assert.rejects(import('winnow-proxy/dist/engine/engine.js'), { code: 'ERR_PACKAGE_PATH_NOT_EXPORTED' });`;
  const withErrors = ['sh', '-c', '"$@" 2>&1', 'sh', process.execPath, '--input-type=module', '--eval', script];
  expect(await run(inject('project'), withErrors)).toBe('');
});

import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { createServer } from 'node:http';
import { basename, dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { corePath } from '../../native/build.js';
import { fillMirror, mirrorEntry } from '../../src/operator/deploy/mirror/index.ts';
import { packOwnPackage } from '../../src/operator/deploy/mirror/own-package.ts';
import { chunksOf } from '../../src/protocols/files/checked.ts';
import { connect, expectEcho } from '../helpers/cli.ts';
import { start, startServer } from '../helpers/engine.ts';
import { get } from '../helpers/metrics.ts';
import { closedPort, listening, memoryLog, seededBytes, tempFolder } from '../helpers/net.ts';

// Packing takes seconds, so only the last test does it.
vi.mock('../../src/operator/deploy/mirror/own-package.ts', () => ({
  packOwnPackage: vi.fn((file) => writeFileSync(file, 'a package')),
}));

const APP = seededBytes('app', 300_000);
const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
const filesIn = (folder) =>
  readdirSync(folder, { recursive: true }).filter((path) => statSync(join(folder, path)).isFile());
const serving = async (root) =>
  (await start({ inbounds: { www: { type: 'files', listen: '127.0.0.1:0', root } } })).address('www');

async function site() {
  const asked = [];
  const answers = {
    '/app.apk': (response) => response.end(APP),
    '/moved.apk': (response) => response.writeHead(302, { location: '/app.apk' }).end('not the file'),
    '/loop': (response) => response.writeHead(302, { location: '/loop' }).end(),
    '/other': (response) => response.end('something else'),
    '/gone': (response) => response.writeHead(404).end(APP),
    '/large': (response) => response.end(Buffer.concat([APP, APP])),
    '/half': (response) =>
      response.writeHead(200, { 'content-length': APP.length }).write(APP.subarray(0, 1000), () => response.destroy()),
    '/stalls': (response) => response.write(APP.subarray(0, 1000)),
  };
  const server = createServer(({ url }, response) => answers[asked[asked.push(url) - 1]](response));
  const { port } = await listening(server);
  const entry = (file, more?) => ({
    name: file,
    url: `http://127.0.0.1:${port}/${file}`,
    sha256: sha256(APP),
    ...more,
  });
  return { asked, entry, folder: join(tempFolder(), 'mirror'), log: memoryLog() };
}

test('keeps what matches, and says why it left out each of the rest', async () => {
  const { entry, folder, log } = await site();
  const closed = await closedPort();
  const entries = [
    ...['loop', 'other', 'gone', 'large', 'half'].map((name) => entry(name)),
    entry('down', { url: `http://ann:secret@127.0.0.1:${closed.port ?? closed}/down` }),
    entry('app.apk', { name: 'escapes', file: '../app.apk' }),
    entry('moved.apk', { sha256: sha256(APP).toUpperCase(), platforms: ['android'] }),
    entry('moved.apk', { name: 'of another role', platforms: ['linux'] }),
  ];
  const [own, ...rest] = await fillMirror({ entries, folder, log, bounds: { maxBytes: APP.length } });
  const path = `sha256-${sha256(APP)}/moved.apk`;
  expect(rest).toEqual([
    {
      name: 'moved.apk',
      file: 'moved.apk',
      path,
      sha256: sha256(APP),
      size: APP.length,
      platforms: ['android', 'linux'],
    },
  ]);
  expect(filesIn(folder).sort()).toEqual([own.path, path].sort());
  expect(Object.fromEntries(log.lines.map(({ name, reason }) => [name, reason]))).toEqual({
    loop: 'more than 5 redirects',
    other: `its SHA-256 is ${sha256('something else')}, not ${sha256(APP)}`,
    gone: 'the site answered with status 404',
    large: 'the answer is longer than 300000 bytes',
    half: expect.any(String),
    down: expect.stringMatching(/refused/i),
    escapes: expect.stringContaining('file: has to be'),
  });
  expect(JSON.stringify(log.lines)).not.toContain('secret');
});

test.each([
  [{ stallMs: 100 }, 'nothing came for 100 ms'],
  [{ totalMs: 100 }, /no answer within|used up/],
])('gives up a download at %o', async (bounds, reason) => {
  const { entry, folder, log } = await site();
  const served = await fillMirror({ entries: [entry('stalls')], folder, log, bounds });
  expect(log.lines[0].reason).toMatch(reason);
  expect(filesIn(folder)).toEqual([served[0].path]);
});

test('a file that changes on disk is not served; the next fill mends it, and removes what is no longer listed', async () => {
  const { asked, entry, folder, log } = await site();
  const fill = (...entries) => fillMirror({ entries, folder, log });
  const [own, { path }] = await fill(entry('app.apk'));
  const stamps = () => filesIn(folder).map((file) => statSync(join(folder, file)).ctimeMs);
  const before = stamps();
  await fill(entry('app.apk'));
  expect([asked, stamps()]).toEqual([['/app.apk'], before]);

  const www = await serving(folder);
  const fetched = async () => sha256(Buffer.from(await (await get(www, `/${path}`)).arrayBuffer()));
  expect(await fetched()).toBe(sha256(APP));
  for (const damaged of [seededBytes('other', APP.length), APP.subarray(0, 1000), '']) {
    writeFileSync(join(folder, path), damaged);
    expect((await get(www, `/${path}`)).status).toBe(404);
  }
  await fill(entry('app.apk'));
  expect(await fetched()).toBe(sha256(APP));

  writeFileSync(join(folder, '.draft-of-a-crash'), APP.subarray(0, 1000));
  writeFileSync(join(folder, 'notes.txt'), 'not ours');
  expect((await get(www, '/.draft-of-a-crash')).status).toBe(404);
  await fill();
  expect(readdirSync(folder).sort()).toEqual(['notes.txt', dirname(own.path)]);
});

test('a file that changes while it is sent never arrives whole', async () => {
  const path = join(tempFolder(), 'app');
  writeFileSync(path, APP);
  const handle = await open(path, 'r+');
  onTestFinished(() => handle.close());
  let sent = 0;
  const send = async () => {
    for await (const chunk of chunksOf({ handle, stats: { size: APP.length }, sha256: sha256(APP) })) {
      sent += chunk.length;
      await handle.write('changed', 100_000);
    }
  };
  await expect(send()).rejects.toThrow('does not have its SHA-256');
  expect(sent).toBeLessThan(APP.length);
});

test.each([
  [{ sha256: 'abc' }, 'sha256'],
  [{ url: 'file:///app.apk' }, 'url'],
  [{ url: 'https://example.com/latest/' }, 'file'],
  [{ file: '.hidden' }, 'file'],
])('refuses an entry with %o', (change, key) => {
  const entry = { name: 'App', url: 'https://example.com/app.apk', sha256: sha256(APP), ...change };
  expect(mirrorEntry.safeParse(entry).error.issues[0].path).toEqual([key]);
});

test("winnow's own package is the same each time, and relays once it is installed with no registry", async () => {
  const actual = await vi.importActual('../../src/operator/deploy/mirror/own-package.ts');
  packOwnPackage.mockImplementationOnce(actual.packOwnPackage);
  const [folder, cwd] = [tempFolder(), join(tempFolder(), 'a user')];
  const [own] = await fillMirror({ entries: [], folder, log: memoryLog() });
  mkdirSync(cwd);
  writeFileSync(
    join(cwd, own.file),
    Buffer.from(await (await get(await serving(folder), `/${own.path}`)).arrayBuffer()),
  );
  actual.packOwnPackage(join(cwd, 'again.tgz'));
  expect([own.file, 'again.tgz'].map((file) => sha256(readFileSync(join(cwd, file))))).toEqual([
    own.sha256,
    own.sha256,
  ]);

  // Nothing of `npm test`'s settings, an empty cache, and no compiler, which would only take time.
  const env = { PATH: process.env.PATH, HOME: cwd, CC: 'no-such-compiler', npm_config_update_notifier: 'false' };
  await promisify(execFile)('npm', ['install', '--global', '--offline', '--prefix', cwd, `./${own.file}`], {
    cwd,
    env,
  });
  const paths = [
    'LICENSE',
    'native/core.c',
    'node_modules/zod/LICENSE',
    `native/build/${basename(corePath)}`,
    'src',
    'node_modules/vitest',
  ];
  expect(paths.filter((path) => existsSync(join(cwd, 'lib/node_modules/winnow-proxy', path)))).toEqual(
    paths.slice(0, existsSync(corePath) ? 4 : 3),
  );
  const server = await startServer([{ method: 'aes-256-gcm', password: 'secret' }]);
  const link = `ss://${btoa('aes-256-gcm:secret')}@127.0.0.1:${server.address('ss').port}`;
  const options = { command: [join(cwd, 'bin/winnow')], cwd, env: { WINNOW_DATA_PATH: undefined } };
  await expectEcho((await connect(link, options)).address);
}, 300_000);

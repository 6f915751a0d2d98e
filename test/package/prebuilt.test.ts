// The packed file and its prebuilt core: where that is used, and what happens where it cannot be.
import { appendFileSync, cpSync, existsSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { describe, expect, inject, test } from 'vitest';
import { corePath } from '../../native/build.js';
import { tempFolder } from '../helpers/net.ts';
import { expectRelays, installGlobally } from './installed.ts';
import { run } from './user.ts';

const IS_LINUX = process.platform === 'linux';
const CORE = `native/build/${basename(corePath)}`;
const NO_COMPILER = { CC: 'no-such-compiler' };
const installed = join(inject('project'), 'node_modules', 'winnow-proxy');

/** A copy of the installed package that a test may damage. */
function copyOfPackage() {
  const folder = join(tempFolder(), 'a copy');
  for (const part of ['package.json', 'bin', 'dist', 'native']) {
    cpSync(join(installed, part), join(folder, part), { recursive: true });
  }
  symlinkSync(join(installed, 'node_modules'), join(folder, 'node_modules'));
  symlinkSync(join(installed, '..'), join(folder, '..', 'node_modules'));
  return {
    folder,
    core: join(folder, CORE),
    command: [process.execPath, join(folder, 'bin/winnow.js')],
    version: () => run(folder, [process.execPath, 'bin/winnow.js', '--version']),
    install: (env?) => run(folder, [process.execPath, 'native/build.js'], env),
  };
}

test('the packed file holds the manual, no test, and no binary but the core', () => {
  const { paths } = inject('packed');
  expect(paths).toEqual(expect.arrayContaining(['LICENSE', 'README.md', 'docs/cli.md']));
  // SQLite's driver is a binary for one platform, so each install has to fetch its own.
  expect(paths.filter((path) => /libsql|\.node$/.test(path))).toEqual(IS_LINUX ? [CORE] : []);
  const ours = paths.filter((path) => !path.startsWith('node_modules/'));
  expect(ours.filter((path) => /\.test\.|^(src|test)\//.test(path))).toEqual([]);
});

test('installed with no scripts, it relays on the prebuilt core', async () => {
  const programs = await expectRelays([join(inject('project'), 'node_modules', '.bin', 'winnow')]);
  if (IS_LINUX) for (const { stderr } of programs) expect(stderr).not.toContain('portable');
});

test('installed with scripts and no compiler, it keeps the prebuilt core', async () => {
  await expectRelays([await installGlobally(inject('packed').file, { env: NO_COMPILER })]);
});

describe.runIf(IS_LINUX)('where the prebuilt core is of no use', () => {
  test('another processor does not open it', async () => {
    const pretence = 'data:text/javascript,Object.defineProperty(process,"arch",{value:"s390x"})';
    const version = await run(installed, [process.execPath, '--import', pretence, 'bin/winnow.js', '--version']);
    expect(version).toMatch(/not built for linux-s390x\)\n {2}slower: .+\n {2}missing: .*TUN.*\n {2}remedy: /);
  });

  test('with no compiler either, it installs, relays on the portable path, and says what that costs', async () => {
    const { command, core, install } = copyOfPackage();
    rmSync(core);
    await install(NO_COMPILER);
    for (const { stderr } of await expectRelays(command, '(portable data path: the native core is not built')) {
      expect(stderr).toMatch(/warn.* the portable data path is in use .*slower=.*missing=.*remedy=/i);
    }
  });

  // Renaming a symbol in the binary is what the dynamic linker sees on a system that lacks it.
  test.each([
    ['an OpenSSL without one of its functions', 'CRYPTO_gcm128_new', 'CRYPTO_gcm128_nee', 'undefined symbol'],
    ['an older glibc', /GLIBC_2\.(\d)/, 'GLIBC_9.$1', 'GLIBC_9'],
    ['another libc', 'gnu_get_libc_version', 'gnu_get_libc_versioo', 'it was built for glibc'],
  ])('it is passed over on %s', async (_, name, other, cause) => {
    const { core, version } = copyOfPackage();
    writeFileSync(core, readFileSync(core, 'latin1').replace(name, other), 'latin1');
    expect(await version()).toMatch(new RegExp(`portable data path: the native core does not load: .*${cause}`));
  });

  test('the remedy compiles one in place of a core that does not load', async () => {
    const { core, folder, version } = copyOfPackage();
    writeFileSync(core, readFileSync(core).fill(0, 0, 4));
    const [, remedy] = /then run: (.+)/.exec(await version());
    await run(folder, ['sh', '-c', remedy]);
    expect(await version()).toContain('(native data path)');
  });

  test('a core of other sources is removed, even if no new one can be compiled', async () => {
    const { core, folder, install } = copyOfPackage();
    appendFileSync(join(folder, 'native/core.h'), '// changed\n');
    await install(NO_COMPILER);
    expect(existsSync(core)).toBe(false);
  });
});

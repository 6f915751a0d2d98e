import { join } from 'node:path';
import { expect } from 'vitest';
import { connect, expectEcho, serve } from '../helpers/cli.ts';
import { tempFolder } from '../helpers/net.ts';
import { scanQr } from '../helpers/qr.ts';
import { run, USER_ENV } from './user.ts';

const BUILT_PATH = process.platform === 'linux' ? '(native data path)' : '(portable data path';

/** Returns the path of the installed command. */
export async function installGlobally(what, { cwd = tempFolder(), env = {} } = {}) {
  const prefix = tempFolder();
  await run(cwd, ['npm', 'install', '--global', '--prefix', prefix, what], env);
  return join(prefix, 'bin', 'winnow');
}

/** Runs `command` as a server and as its client, and returns those two. */
export async function expectRelays(command, dataPath = BUILT_PATH) {
  const options = { command, cwd: tempFolder(), env: USER_ENV };
  expect(await run(options.cwd, [...command, '--version'])).toContain(dataPath);
  const server = await serve(['--allow-private'], options);
  const client = await connect(server.link, options);
  await expectEcho(client.address);
  expect(scanQr(await run(options.cwd, [...command, 'link', 'qr', server.link]))).toBe(server.link);
  return [server, client];
}

// Node has no file locks, and a process id means nothing after a reboot or in another container. So each process
// listens on a socket in the folder, and only then looks for others that answer: of two that start together, at least
// one sees the other. The socket of a process that was killed refuses, and is removed.
import { createHash, randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { connect, createServer, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf } from './errors.ts';
import type { Log } from './log.ts';

const LOCK_NAME = /^lock-[\da-f]{8}$/;
/** A socket's whole path has to fit in 104 bytes. */
const MAX_FOLDER_BYTES = 88;
const ATTEMPTS = 3;
const MAX_PAUSE_MS = 60;

type Unlock = () => void;

async function listen(path: string): Promise<Server> {
  const server = createServer((socket) => socket.destroy()).unref();
  await once(server.listen(path), 'listening');
  return server.on('error', () => {});
}

async function isHeld(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    if (codeOf(error) !== 'ECONNREFUSED') return codeOf(error) !== 'ENOENT';
    fs.rmSync(path, { force: true });
    return false;
  } finally {
    socket.destroy();
  }
}

/** `route` leads to `folder`, and is short. */
async function claim(folder: string, route: string): Promise<Unlock | undefined> {
  const own = `lock-${randomBytes(4).toString('hex')}`;
  const server = await listen(join(route, own));
  const others = fs
    .readdirSync(folder, { withFileTypes: true })
    .filter((entry) => entry.isSocket() && LOCK_NAME.test(entry.name) && entry.name !== own);
  const held = await Promise.all(others.map(({ name }) => isHeld(join(route, name))));
  if (held.includes(true) || !fs.existsSync(join(folder, own))) {
    await once(server.close(), 'close');
    return undefined;
  }
  fs.chmodSync(join(folder, own), 0o600);
  function unlock(): void {
    process.off('exit', unlock);
    server.close();
    try {
      fs.unlinkSync(join(folder, own));
    } catch {
      // The next process removes it.
    }
  }
  process.once('exit', unlock);
  return unlock;
}

async function lockWithSocket(folder: string): Promise<Unlock | undefined> {
  const scratch = Buffer.byteLength(folder) > MAX_FOLDER_BYTES ? fs.mkdtempSync(join(tmpdir(), 'winnow-')) : undefined;
  const route = scratch ? join(scratch, 'to') : folder;
  try {
    if (scratch) fs.symlinkSync(folder, route);
    for (let attempt = 1; ; attempt++) {
      const unlock = await claim(folder, route);
      if (unlock || attempt === ATTEMPTS) return unlock;
      // Both of two that started together may have stepped back.
      await sleep(randomInt(MAX_PAUSE_MS));
    }
  } finally {
    if (scratch) fs.rmSync(scratch, { recursive: true });
  }
}

/** On Windows such sockets are pipes outside the file system, and a name can be taken only once. */
async function lockWithPipe(folder: string): Promise<Unlock> {
  const name = createHash('sha256').update(fs.realpathSync.native(folder)).digest('hex');
  const server = await listen(`\\\\.\\pipe\\winnow-${name}`);
  return () => void server.close();
}

/** Holds `folder` until this process ends, or what it returns is called. Returns nothing if another holds it. */
export async function lockFolder(folder: string, log: Log): Promise<Unlock | undefined> {
  try {
    return await (process.platform === 'win32' ? lockWithPipe(folder) : lockWithSocket(folder));
  } catch (error) {
    if (codeOf(error) === 'EADDRINUSE') return undefined;
    // Some file systems, such as FAT, have no sockets.
    log.warn('cannot lock the data folder: see that no other winnow uses it', { folder, cause: messageOf(error) });
    return () => {};
  }
}

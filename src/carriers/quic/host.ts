// Keeps quiche out of this process: one child for all clients, and another for all servers.
import { type ChildProcess, spawn } from 'node:child_process';
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import { extname } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { NetError } from '../../net/errors.ts';
import { type OnMessage, Pipe, type Role } from './pipe.ts';

const MIB = 1024 * 1024;
/** The child ends itself above the first. The kernel refuses it memory above the second. */
const MAX_RESIDENT_BYTES = 512 * MIB;
const MAX_DATA_BYTES = 1024 * MIB;
/** After Node.js 22, each thread maps this much for its compiled code. The kernel counts it as data, used or not. */
const CODE_RANGE_BYTES = Number.parseInt(process.versions.node, 10) > 22 ? 512 * MIB : 0;
const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 10_000;
/** A run this long was no failure to start, so the pauses begin anew. */
const STEADY_MS = 10_000;

const require = createRequire(import.meta.url);
const MAIN = fileURLToPath(new URL(`./child/main${extname(import.meta.url)}`, import.meta.url));

/** Loads nothing. */
export function requireBinding(platform = `${process.platform}-${process.arch}`): void {
  try {
    const variant = platform.startsWith('darwin') ? 'darwin-universal' : platform;
    createRequire(require.resolve('@matrixai/quic/package.json')).resolve(`@matrixai/quic-${variant}`);
  } catch {
    throw new UsageError(
      `QUIC needs the optional package @matrixai/quic, which is not installed for ${platform}: ` +
        'install winnow without --omit=optional on x64 Linux or macOS, or use another carrier',
    );
  }
}

function launch(role: Role): ChildProcess {
  const loader = MAIN.endsWith('.ts') ? ['--import', pathToFileURL(require.resolve('tsx')).href] : [];
  const node = [process.execPath, '--expose-gc', ...loader, MAIN, role, String(MAX_RESIDENT_BYTES)];
  // tsx compiles in up to two threads of its own.
  const dataBytes = MAX_DATA_BYTES + CODE_RANGE_BYTES * (loader.length > 0 ? 3 : 1);
  const script = `ulimit -c 0; ulimit -d ${dataBytes / 1024} 2>/dev/null; exec "$@"`;
  // Any other variable may hold a secret.
  const { NODE_EXTRA_CA_CERTS, LD_LIBRARY_PATH, TMPDIR } = process.env;
  return spawn('/bin/sh', ['-c', script, 'sh', ...node], {
    env: { NODE_EXTRA_CA_CERTS, LD_LIBRARY_PATH, TMPDIR },
    stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
  });
}

export class Host {
  private readonly role: Role;
  private readonly onMessage: OnMessage;
  private readonly onLoss: (error: Error) => void;
  private pipe: Pipe | undefined;
  private pauseMs = FIRST_PAUSE_MS;
  private notBefore = 0;

  constructor(role: Role, onMessage: OnMessage, onLoss: (error: Error) => void) {
    this.role = role;
    this.onMessage = onMessage;
    this.onLoss = onLoss;
  }

  /** Starts the child if need be. Nothing during the pause after its end. It never keeps this process alive. */
  reach(log: Log): Pipe | undefined {
    if (this.pipe || performance.now() < this.notBefore) return this.pipe;
    const child = launch(this.role);
    const startedAt = performance.now();
    const [, , stderr, socket] = (child.stdio ?? []) as unknown as (Socket | undefined)[];
    let said: string | undefined;
    let isOver = false;
    const end = (cause: string): void => {
      if (isOver) return;
      isOver = true;
      if (performance.now() - startedAt >= STEADY_MS) this.pauseMs = FIRST_PAUSE_MS;
      log.error('the QUIC process has ended, and its connections with it', { cause, said, restartInMs: this.pauseMs });
      this.notBefore = performance.now() + this.pauseMs;
      this.pauseMs = Math.min(2 * this.pauseMs, LONGEST_PAUSE_MS);
      this.pipe = undefined;
      this.onLoss(new NetError('ECONNRESET', 'the QUIC process has ended'));
    };
    child.on('error', (error) => end(error.message)).on('close', (status, signal) => end(signal ?? `status ${status}`));
    child.unref();
    if (!stderr || !socket) return undefined;
    stderr.unref().on('data', (bytes: Buffer) => {
      said = /^(\w*Error|thread|memory).{0,300}/m.exec(String(bytes))?.[0] ?? said;
    });
    socket.unref().on('error', () => child.kill('SIGKILL'));
    this.pipe = new Pipe(socket, this.onMessage);
    log.debug('the QUIC process has started', { pid: child.pid });
    return this.pipe;
  }
}

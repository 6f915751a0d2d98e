// Loads the native core, or says why the portable path is used instead.
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { codeOf, messageOf } from '../base/errors.ts';

export interface DataPath {
  readonly name: 'native' | 'portable';
  /** Why it is the portable one. */
  readonly reason?: string;
  /** What the user loses by that, and what to do about it. Absent if the user asked for the portable path. */
  readonly advice?: { readonly slower: string; readonly missing: string; readonly remedy?: string };
}

const PLATFORM = `${process.platform}-${process.arch}`;
const IS_LINUX = process.platform === 'linux';

const ADVICE = {
  slower: 'relaying, UDP and the search among many keys; shaped traffic keeps time less well',
  missing: 'several workers, TUN, redirect and tproxy, mark, interface, fastOpen, mptcp, a manager on a Unix socket',
  remedy: IS_LINUX
    ? `install a C compiler and Node.js's headers, then run: node "${fileURLToPath(new URL('../../native/build.js', import.meta.url))}"`
    : undefined,
};

function reasonFor(error: unknown): string {
  if (!IS_LINUX) return 'the native core runs on Linux only';
  if (codeOf(error) === 'MODULE_NOT_FOUND') return `the native core is not built for ${PLATFORM}`;
  return `the native core does not load: ${messageOf(error)}`;
}

function load(): { exports?: object } & Omit<DataPath, 'name'> {
  const wanted = process.env.WINNOW_DATA_PATH;
  if (wanted === 'portable') return { reason: 'WINNOW_DATA_PATH asks for it' };
  try {
    return { exports: createRequire(import.meta.url)(`../../native/build/${PLATFORM}.core.node`) };
  } catch (error) {
    const reason = reasonFor(error);
    if (wanted === 'native') throw new Error(`WINNOW_DATA_PATH asks for the native path, but ${reason}`);
    return { reason, advice: ADVICE };
  }
}

const { exports, reason, advice } = load();

/** The core's functions. Each module that uses some of them declares their types. */
export const core: object | undefined = exports;
export const dataPath: DataPath = core ? { name: 'native' } : { name: 'portable', reason, advice };

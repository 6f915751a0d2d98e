// Loads the native core, or says why the portable path is used instead.
import { createRequire } from 'node:module';
import { codeOf, messageOf } from '../base/errors.ts';

export interface DataPath {
  readonly name: 'native' | 'portable';
  /** Why it is the portable one. */
  readonly reason?: string;
}

function load(): { exports?: object; reason?: string } {
  const wanted = process.env.WINNOW_DATA_PATH;
  if (wanted === 'portable') return { reason: 'WINNOW_DATA_PATH asks for it' };
  try {
    return { exports: createRequire(import.meta.url)('../../native/build/core.node') };
  } catch (error) {
    const missing = codeOf(error) === 'MODULE_NOT_FOUND';
    const reason = missing ? 'the native core is not built' : `the native core does not load: ${messageOf(error)}`;
    if (wanted === 'native') throw new Error(`WINNOW_DATA_PATH asks for the native path, but ${reason}`);
    return { reason };
  }
}

const { exports, reason } = load();

/** The core's functions. Each module that uses some of them declares their types. */
export const core: object | undefined = exports;
export const dataPath: DataPath = core ? { name: 'native' } : { name: 'portable', reason };

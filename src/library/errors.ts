// Every error that the library makes has a `code`, which stays as messages change.
import { asError, codeOf } from '../base/errors.ts';
import type { NetErrorCode } from '../net/errors.ts';

export type ErrorCode =
  'ECONFIG' | 'ELINK' | 'EKEY' | 'EPACKAGE' | 'EINVAL' | 'ECLOSED' | 'EEXTENSION' | 'EBUSY' | NetErrorCode;

export function libraryError(code: ErrorCode, message: string, options?: ErrorOptions): Error {
  return Object.assign(new Error(message, options), { code });
}

/** `error` itself if it has a code already. */
export function withCode(code: ErrorCode, error: unknown): Error {
  return codeOf(error) ? asError(error) : libraryError(code, asError(error).message, { cause: error });
}

/** Runs `work`, which may be asynchronous, and gives `code` to any error from it that has none. */
export function failingAs<T>(code: ErrorCode, work: () => T): T {
  try {
    const result = work();
    return result instanceof Promise ? (result.catch((error) => Promise.reject(withCode(code, error))) as T) : result;
  } catch (error) {
    throw withCode(code, error);
  }
}

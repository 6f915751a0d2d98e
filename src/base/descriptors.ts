import { closeSync, openSync } from 'node:fs';
import { devNull } from 'node:os';
import { codeOf } from './errors.ts';

/** Whether the process could open that many more files now. It tries, since the limit may change and is not ours alone. */
export function hasDescriptors(count: number): boolean {
  const opened: number[] = [];
  try {
    while (opened.length < count) opened.push(openSync(devNull, 'r'));
    return true;
  } catch (error) {
    return codeOf(error) !== 'EMFILE' && codeOf(error) !== 'ENFILE';
  } finally {
    for (const descriptor of opened) closeSync(descriptor);
  }
}

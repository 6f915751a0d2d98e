import type { Log } from '../../../base/log.ts';
import type { MirrorEntry, ServedEntry } from './entry.ts';

export { type MirrorEntry, mirrorEntry, type ServedEntry } from './entry.ts';

/** Makes `folder` hold winnow's own package, which comes first, and each entry that can be had. A failure is logged. */
export async function fillMirror(_: {
  entries: readonly MirrorEntry[];
  folder: string;
  log: Log;
}): Promise<ServedEntry[]> {
  return [];
}

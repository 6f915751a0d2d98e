// The files that another tool's config names.
import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { ConfigPath } from '../../base/errors.ts';
import { readWhole, whyUnreadable } from '../../base/files.ts';
import { decodeText } from '../../base/text.ts';
import type { Text } from '../source.ts';
import type { Translation } from './translation.ts';

const MAX_FILE_BYTES = 8 * 1024 * 1024;

/** The programs start a relative path from the working folder. Beside the config is the second choice. */
export function findFile(name: string, into: Translation): string {
  return existsSync(name) ? resolve(name) : resolve(into.root.place.origin.folder, name);
}

export async function readNamedFile(name: string, from: ConfigPath, into: Translation): Promise<Text> {
  const path = findFile(name, into);
  into.files.add(path);
  const bytes = await readWhole(path, MAX_FILE_BYTES).catch((error) =>
    into.refuse(from, `cannot read this file: ${whyUnreadable(error)}`),
  );
  if (!bytes) into.refuse(from, 'this file holds more than 8 MiB');
  return { text: decodeText(bytes, path), origin: { name: path, folder: dirname(path) } };
}

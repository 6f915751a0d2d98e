// Other tools' files, read as `check` and `run` read them.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { UsageError } from '../../src/base/errors.ts';
import { loadConfig } from '../../src/config/load.ts';
import { checkConfig } from '../../src/engine/check.ts';
import { memoryLog, tempFolder } from './net.ts';

/** `content` is text, or a value to write as JSON. Returns `{config, warnings, readAs}`, checked by the engine. */
export async function translated(content, { environment = {}, ...source } = {}) {
  const text = typeof content === 'string' ? content : JSON.stringify(content);
  const read = async () => [{ text, origin: { name: 'file', folder: '/etc' } }];
  const loaded = await loadConfig({ name: 'file', read, ...source }, environment);
  await loaded.locating((config) => checkConfig(config, memoryLog()));
  return loaded;
}

/** The message with which it is refused, which must not hold the secret `hunter2`. */
export async function refusalOf(content, options?) {
  const error = await translated(content, options).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UsageError);
  expect(error.message).not.toContain('hunter2');
  return error.message;
}

/** The path of a new file that holds `content`: text, bytes, or a value to write as JSON. */
export function fileWith(content, name = 'config.json') {
  const path = join(tempFolder(), name);
  writeFileSync(path, typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content));
  return path;
}

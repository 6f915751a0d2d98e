import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempFolder } from '../../test/helpers/net.ts';
import { readTextHead } from './files.ts';
import { decodeText } from './text.ts';

const TEXT = 'café Дом\n';

function readSaved(bytes) {
  const path = join(tempFolder(), 'file');
  writeFileSync(path, bytes);
  return readTextHead(path, 100);
}

test.each([
  ['UTF-8', (text) => Buffer.from(text)],
  ['UTF-16LE', (text) => Buffer.from(text, 'utf16le')],
  ['UTF-16BE', (text) => Buffer.from(text, 'utf16le').swap16()],
])('both readers take %s, with or without a byte-order mark', (_name, encode) => {
  for (const bytes of [encode(TEXT), encode(`\ufeff${TEXT}`)]) {
    expect([decodeText(bytes, 'it'), readSaved(bytes)]).toEqual([TEXT, TEXT]);
  }
});

test("a code page is refused in a user's file, and spoils only its own line in a system file", () => {
  const bytes = Buffer.from('café\nnext', 'latin1');
  expect(() => decodeText(bytes, 'key.txt')).toThrow('key.txt is not UTF-8');
  expect(readSaved(bytes)).toBe('caf\ufffd\nnext');
});

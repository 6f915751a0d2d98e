import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cliReference } from '../../scripts/docs/cli-reference.ts';
import { configReference } from '../../scripts/docs/config-reference.ts';
import { grownReport, readReport, without } from '../../scripts/docs/report.ts';
import { commandLines, currentSurface } from '../../scripts/docs/surface.ts';
import { readCatalog } from '../../src/cli/catalog.ts';
import { jsonSchema } from '../../src/config/json-schema.ts';
import { tempFolder } from '../helpers/net.ts';

const catalog = await readCatalog();
const current = currentSurface(catalog);

test('nothing has left the public surface', () => {
  expect(without(readReport(), current)).toEqual([]);
});

test('the report has all of the surface; `npm run docs` adds to it', () => {
  expect(without(current, readReport())).toEqual([]);
});

test('a flag that was removed is still missed after the report is written again', () => {
  const connect = catalog.commands.find(({ name }) => name === 'connect');
  const smaller = commandLines({ ...connect, flags: connect.flags.filter(({ names }) => names[0] !== '--mux') });
  const file = join(tempFolder(), 'surface.txt');
  writeFileSync(file, grownReport(commandLines(connect), smaller));
  expect(without(readReport(file), smaller)).toEqual(['flag winnow connect --mux']);
});

test('the references are current; `npm run docs` writes them', () => {
  expect(readFileSync('docs/cli-reference.md', 'utf8')).toBe(cliReference(catalog));
  expect(readFileSync('docs/config-reference.md', 'utf8')).toBe(configReference(jsonSchema()));
});

test('a config key needs a description that is more than its default', () => {
  const schema = { properties: { udp: { description: 'UDP.', properties: { size: { description: 'Default: 1.' } } } } };
  expect(() => configReference(schema)).toThrow('udp.size needs a description');
});

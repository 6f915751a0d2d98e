// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are the config's own variables
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { z } from 'zod';
import { folderWith, saved } from '../../test/helpers/config.ts';
import { memoryLog } from '../../test/helpers/net.ts';
import { UsageError } from '../base/errors.ts';
import { checkConfig } from '../engine/check.ts';
import { jsonSchema } from './json-schema.ts';
import { loadConfig } from './load.ts';
import { decode } from './read/decode.ts';
import { parseDocument } from './read/document.ts';
import { formatProblem } from './read/problems.ts';
import { openSource } from './source.ts';
import { formatConfig } from './variables.ts';

const ORIGIN = { name: 'config', folder: '/etc' };
const load = (text, environment = {}) =>
  loadConfig({ name: 'config', read: async () => [{ text, origin: ORIGIN }] }, environment);
const read = async (text, environment?) => (await load(text, environment)).config;
const readPath = async (path) => (await loadConfig(openSource(path), {})).config;

/** The message of the reader, or else of the engine. */
async function refusal(text, environment?) {
  const error = await load(text, environment)
    .then(({ locating }) => locating((config) => checkConfig(config, memoryLog())))
    .catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UsageError);
  return error.message;
}

const outbound = (rest) => `default: a\noutbounds:\n  a: { type: shadowsocks, method: aes-256-gcm, ${rest} }\n`;
const withPassword = (text) => outbound(`server: "h.test:1", password: ${text}`);
const passwordIn = async (text, environment?) => (await read(text, environment)).outbounds.a.password;

describe('files as people save them', () => {
  const CONFIG = { log: { tags: { site: 'Дом', note: 'a\nb\n' } } };
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  describe.each([
    ['YAML', 'log:\n  tags:\n    site: Дом\n    note: |\n      a\n      b\n'],
    ['JSON', JSON.stringify(CONFIG, null, '\t')],
  ])('%s', (_, text) => {
    test.each([
      ['a byte-order mark', `\ufeff${text}`],
      ['CR LF', text.replaceAll('\n', '\r\n')],
      ['UTF-16', utf16(`\ufeff${text}`)],
      ['big-endian UTF-16 without a mark', utf16(text).swap16()],
    ])('with %s', async (_, content) => expect(await readPath(saved(content))).toEqual(CONFIG));
  });

  test('JSON may have comments and a last comma, and // in a string is kept', async () => {
    const text = '// mine\n{"log": {"tags": { /* spare */ "a":"a//b",},}, // end\n}';
    expect(await read(text)).toEqual({ log: { tags: { a: 'a//b' } } });
  });

  test('YAML may be one flow map, between document marks, with a section commented out', async () => {
    expect(await read('{default: direct}')).toEqual({ default: 'direct' });
    expect(await read('---\ndefault: direct\nrules:\n#  - use: block\n---\n')).toEqual({ default: 'direct' });
  });
});

describe('scalars', () => {
  test.each(['012345', '12345678901234567890', '1e3', '0x1F', '1.10', 'True', 'no', '2026-01-05', '.inf'])(
    'the password %s stays as typed',
    async (text) => expect(await passwordIn(withPassword(text))).toBe(text),
  );

  test('a JSON number keeps its digits, and is exported in quotes', async () => {
    const config = await read('{"log": {"tags": {"password":12345678901234567890, "b": 1.0}}}');
    expect(config.log.tags).toEqual({ password: '12345678901234567890', b: '1.0' });
    expect(formatConfig(config)).toContain('"12345678901234567890"');
  });

  test('text is a number or a truth value where one is expected', async () => {
    const text =
      'rules: [{port: ["8388", 1-2], resolve: "${R}"}]\noutbounds: {a: {type: direct, socket: {mark: 0xff, keepAlive: False}}}';
    expect(await read(text, { R: 'true' })).toEqual({
      rules: [{ port: [8388, '1-2'], resolve: true }],
      outbounds: { a: { type: 'direct', socket: { mark: 255, keepAlive: false } } },
    });
  });

  test('any text survives YAML, JSON and the export', async () => {
    const text = fc.oneof(fc.string({ unit: 'grapheme' }), fc.string({ unit: fc.constantFrom(...'${}A\\"\n') }));
    const property = fc.asyncProperty(text, async (tag) => {
      const config = { log: { tags: { tag } } };
      expect(await read(formatConfig(config))).toEqual(config);
      expect(await read(stringify(JSON.parse(formatConfig(config))))).toEqual(config);
    });
    await fc.assert(property, { seed: 3, numRuns: 300 });
  });
});

test('a variable fills a value, and cannot change the shape or be expanded again', async () => {
  const value = '", via: x }\n${OTHER} $& #';
  expect(await passwordIn(withPassword('"a${P}$${P}$b"'), { P: value })).toBe(`a${value}\${P}$b`);
});

test('own keys win over merged ones, and the first merged over later ones', async () => {
  const text =
    'x-a: &a {a: 1, b: 1}\nx-b: &b {a: 2, c: &two 2}\nx-c: ${UNUSED}\nlog: {tags: {b: 3, <<: [*a, *b], d: *two}}';
  expect(await read(text)).toEqual({ log: { tags: { a: '1', b: '3', c: '2', d: '2' } } });
});

test.each([
  ['{"default":"direct", /* spare */ "inbonds":{},}', 'config:1:34: unknown key "inbonds": did you mean "inbounds"?'],
  [
    outbound('server: "h.test:1", pasword: x'),
    'config:3:68: outbounds.a: unknown key "pasword": did you mean "password"?',
  ],
  [outbound('password: x'), 'config:3:3: outbounds.a: "server" is missing'],
  [outbound('password: x, server: "h.test:8388x"'), /^config:3:69: outbounds.a.server: "8388x" is not a port/],
  ['outbounds:\n  a: {link: "ss://x", vai: b}', 'config:2:23: outbounds.a: unknown key "vai": did you mean "via"?'],
  ['outbounds:\n  a: {lnik: "ss://x"}', 'config:2:7: outbounds.a: unknown key "lnik": did you mean "link"?'],
  ['outbounds:\n  a: {server: "h:1", password: x}', /^config:2:3: outbounds.a: "type" is missing: it can be direct, /],
  ['outbounds:\n  a: {type: failovr, of: [b]}', /^config:2:13: outbounds.a.type: .*did you mean "failover"\?$/],
  ['outbounds:\n  a: {type: random, of: []}', 'config:2:21: outbounds.a.of: this cannot be empty'],
  ['outbounds:\n  a: [b]', 'config:2:3: outbounds.a: this has to be text or a map of keys and values'],
  ['inbounds:\n  a: {tpye: proxy}', 'config:2:7: inbounds.a: unknown key "tpye": did you mean "type"?'],
  ['limits: [{source: [], speed: {up: 1}}]', /^config:1:35: limits\[0\].speed.up: "1" is not a rate/],
  ['rules: [{port: [65536], use: block}]', 'config:1:17: rules[0].port[0]: this can be at most 65535'],
  ['rules: [{port: ["8388x"], use: block}]', /^config:1:\d+: rules\[0\].port.*"8388x"/],
  ['rules: [{domain: a.test}]', 'config:1:18: rules[0].domain: this has to be a list, as in [a, b]'],
  ['udp: {mappings: 1.000}', /^config:1:17: udp.mappings: this has to be a whole number/],
  ['udp: {mappings: 010}', /whole number in plain digits/],
  ['log: {access: no}', 'config:1:15: log.access: this has to be true or false'],
  ['log: {file: false}', 'config:1:13: log.file: this has to be a path'],
  [
    'inbounds:\n  a:\n    type: proxy\n    listen: ":1"\n    users:\n',
    /^config:5:5: inbounds.a.users: this has no value/,
  ],
  ['inbounds: {__proto__: {}}', /choose another name/],
  ['x-a: &a\n  levle: warn\nlog: {<<: *a}', /^config:2:3: log: unknown key "levle"/],
  ['log: {level: loud, format: xml}', /^config:1:14: log.level: .*\nconfig:1:28: log.format: /],
  ['rules: []\nrules: []', /^config:2:1: this key stands on line 1 already/],
  ['{"rules": [],\n"rules": []}', /^config:2:1: this key stands on line 1 already/],
  ['{"default": direct // a\n}', /^config:1:13: not valid JSON/],
  ['{"rules": []', /^config:1:13: not valid JSON: a } is missing/],
  ['log:\n\tlevel: warn', /^config:2:1: not valid YAML: indent with spaces/],
  ['rules: []\n---\ndefault: block', /^config:3:1: a second document/],
  ['```yaml\nrules: []\n```', /^config:1:1: this is the fence/],
  ['log:\n\u00a0\u00a0level: warn', /^config:2:1: this is a no-break space/],
  ['log:\n  tags:\n    password: “abc”', /^config:3:15: this is a curly quote/],
  ['- a', /^config:1:1: a config is a map/],
  ['# nothing\n', /^config is empty/],
  ['default: "${UNSET}"', /^config:1:10: the variable UNSET is not set/],
  ['default: "${EMPTY}"', /^config:1:10: the variable EMPTY is empty/],
  ['default: "${A:-b}"', /^config:1:10: write a variable as/],
  ['outbounds: {home: {type: direct}}\ndefault: hoem', /^config:2:10: default: "hoem" .* did you mean "home"/],
  [
    'default: a\noutbounds:\n  a: {type: random, of: [b]}\n  b: {type: random, of: [a]}',
    /^config:[34]:\d+: outbounds\.[ab]/,
  ],
  ['lists:\n  a: {file: winnow-missing}', /^config:2:\d+: lists.a.*cannot read \/etc\/winnow-missing/],
])('%j is refused with its place', async (text, message) => {
  expect(await refusal(text, { EMPTY: '' })).toEqual(
    typeof message === 'string' ? message : expect.stringMatching(message),
  );
});

test.each([
  ...[
    '*hunter2',
    '!hunter2 a',
    'a,hunter2',
    '"a\\qhunter2"',
    '"hunter2',
    '[hunter2]',
    '{hunter2}',
    '@hunter2',
    '"a" hunter2',
  ].map(withPassword),
  outbound('server: "h.test:1", password:hunter2'),
  outbound('server: "h.test:1", password hunter2'),
  outbound('password: x, server: "${SECRET}"'),
  outbound('password: x, server: "h.test:${SECRET}"'),
  outbound('password: x, server: "ss://aes-256-gcm:a\\"hunter2@h.test:1"'),
  outbound('password: x, server: "ann:hunter2@h.test"'),
  'outbounds:\n  a:\n    type: socks5\n    server: h.test:1\n      password hunter2',
  'outbounds:\n  a:\n    password: |hunter2',
  'outbounds: {a: "ss://aes-256-gcm:hunter2@ss##@h.test:1"}\ndefault: a',
  'outbounds: {"ss://hunter2@h.test:1": []}',
  'outbounds: {a: {"ss://hunter2@h.test:1": x}}',
  'default: ss://hunter2@h.test:1',
  'default: "${SECRET}"',
  'lists: {a: {url: "ftp://h.test/?token=hunter2"}}',
  '{"log": {"tags": {"password": hunter2}}}',
])('the refusal of %j holds no secret', async (text) => {
  const message = await refusal(text, { SECRET: 'hunter2' });
  expect(message).toMatch(/^config:\d+:\d+: /);
  expect(message).not.toContain('hunter2');
});

describe('bounds', () => {
  const laughs = Array.from({ length: 12 }, (_, n) => `x-${n + 1}: &a${n + 1} [${Array(9).fill(`*a${n}`)}]`);
  test.each([
    ['an alias bomb', `x-0: &a0 a\n${laughs.join('\n')}`, /aliases repeat/],
    ['aliases of a long text', `x-a: &a ${'a'.repeat(100_000)}\nx-b: [${Array(200).fill('*a')}]`, /aliases repeat/],
    ['an alias within its anchor', 'x-a: &a [*a]', /alias of itself/],
    ['deep YAML', `a: ${'['.repeat(100_000)}`, /nested more than/],
    ['deep JSON', `{"a": ${'['.repeat(100_000)}`, /nested more than/],
    ['too many values', `{"a": [${'1,'.repeat(600_000)}]}`, /too many values/],
    ['many faults', `rules: [${'a,'.repeat(1000)}]`, /^(.*\n){10}and more$/],
  ])('%s is refused', async (_, text, message) => expect(await refusal(text)).toMatch(message));

  test('fragments share one bound on their size', async () => {
    const half = ' '.repeat(4 * 1024 * 1024 + 1);
    await expect(readPath(folderWith({ 'a.json': half, 'b.json': half }))).rejects.toThrow(/b.json takes .* 8 MiB/);
  });
});

describe('a folder', () => {
  test('is merged in name order, without hidden files and backups', async () => {
    const folder = folderWith({
      '20.json':
        '{"rules": [{"use": "b"}], "default": "b", "inbounds": {"p": {"users": [{"name": "b", "password": 2}]}}}',
      '10.yaml':
        'rules: [{use: a}]\ndefault: a\ninbounds: {p: {type: proxy, listen: ":1", users: [{name: a, password: 1}]}}',
      '30.YML': '# empty',
      ...Object.fromEntries(['.40.yaml', '10.yaml~', 'notes.txt', 'old/50.yaml'].map((name) => [name, 'broken: ['])),
    });
    expect(await readPath(folder)).toMatchObject({
      rules: [{ use: 'a' }, { use: 'b' }],
      default: 'b',
      inbounds: { p: { listen: ':1', users: [{ name: 'a' }, { name: 'b' }] } },
    });
  });

  test('may define a name anew, with a warning', async () => {
    const folder = folderWith({
      'a.yaml': 'outbounds: {g: {type: random, of: [a], via: c}}',
      'b.yaml': 'outbounds: {g: {type: failover, of: [b]}}',
    });
    const { config, warnings } = await loadConfig(openSource(folder));
    expect(config.outbounds).toEqual({ g: { type: 'failover', of: ['b'] } });
    expect(warnings).toEqual([`${folder}/b.yaml:1:16: outbounds.g: this replaces the one at ${folder}/a.yaml:1:16`]);
  });

  test('has its errors placed in the fragment that holds them', async () => {
    const folder = folderWith({ 'a.yaml': 'rules: [{use: block}]', 'b.yaml': '\nrules: [{usee: block}]' });
    await expect(readPath(folder)).rejects.toThrow(`${folder}/b.yaml:2:10: rules[1]: unknown key "usee"`);
    await expect(readPath(folderWith({}))).rejects.toThrow(/holds no .yaml/);
  });
});

test('paths start from the file that names them, inside unions too', async () => {
  const path = saved(
    'countries: ../c.mmdb\nlog: {file: /var/log/w}\ndns: {servers: [{url: "tls://a.test", ca: ca.pem}]}',
  );
  expect(await readPath(path)).toEqual({
    countries: join(path, '../../c.mmdb'),
    log: { file: '/var/log/w' },
    dns: { servers: [{ url: 'tls://a.test', ca: join(dirname(path), 'ca.pem') }] },
  });
});

test('another schema can be read, with its unknown keys as warnings', async () => {
  const schema = z.object({
    server_port: z.int().max(65535),
    password: z.string().nullable().default('none'),
    server: z.union([z.array(z.string()), z.string().transform((host) => [host])]),
  });
  const tree = await parseDocument(
    '{"server":"example.com", /* spare */ "pasword":"a//b", "server_port":"8388",}',
    ORIGIN,
  );
  const { value, warnings } = decode(tree, schema, { unknownKeys: 'warn' });
  expect(value).toEqual({ server: ['example.com'], server_port: 8388, password: 'none' });
  expect(warnings.map(formatProblem)).toEqual(['config:1:38: unknown key "pasword": did you mean "password"?']);
});

test('the published JSON Schema is current; `npm run schema` writes it', () => {
  expect(JSON.parse(readFileSync('docs/config.schema.json', 'utf8'))).toEqual(jsonSchema());
});

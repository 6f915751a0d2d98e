import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { UsageError } from '../../base/errors.ts';
import { canonicalHost } from '../../net/ip.ts';
import { formatLink, outboundFromLink, parseLink } from './link.ts';
import { METHODS } from './methods.ts';
import { shadowsocksOutbound } from './schema.ts';

const U = 'YWVzLTI1Ni1nY206cHc';
const LINK = `ss://${U}@192.0.2.1:8388`;
const SERVER = { host: '192.0.2.1', port: 8388, method: 'aes-256-gcm', password: 'pw' };
const base64 = (text) => Buffer.from(text).toString('base64');

function refusal(text) {
  try {
    parseLink(text);
  } catch (error) {
    expect(error).toBeInstanceOf(UsageError);
    return error.message;
  }
  throw new Error(`${text} was accepted`);
}

describe('forms', () => {
  test.each([
    [LINK, {}],
    [`ss://${U}=@192.0.2.1:8388`, {}],
    [`ss://${U}%3D@192.0.2.1:8388`, {}],
    [`${LINK}/`, {}],
    [`${LINK}/?outline=1&plugin=`, {}],
    ['ss://YWVzLTEyOC1nY206dGVzdA@192.0.2.1:8388', { method: 'aes-128-gcm', password: 'test' }],
    ['ss://YWVzLTI1Ni1nY206Pz8_Pj4-@192.0.2.1:8388', { password: '???>>>' }],
    ['ss://YWVzLTI1Ni1nY206Pz8/Pj4+@192.0.2.1:8388', { password: '???>>>' }],
    ['ss://YWVzLTI1Ni1nY206YS9iQGM6ZCNlQDE5Mi4wLjIuMTo4Mzg4', { password: 'a/b@c:d#e' }],
    [`ss://${base64('aes-256-gcm:pw@192.0.2.1:8388\n')}/?outline=1#me@home`, { name: 'me@home' }],
    ['ss://YWVzLTI1Ni1nY206NTAlMkZvZmY@192.0.2.1:8388', { password: '50%2Foff' }],
    ['ss://aes-256-gcm:p%40ss%23%23@192.0.2.1:8388', { password: 'p@ss##' }],
    ['ss://aes-256-gcm%3Apw@192.0.2.1:8388#@channel', { name: '@channel' }],
    ['ss://aes-256-gcm:a/b@c:d+50%@192.0.2.1:8388', { password: 'a/b@c:d+50%' }],
    ['ss://AEAD_AES_256_GCM:pw@192.0.2.1:8388', {}],
    [`ss://${U}@[2001:db8::1]:443`, { host: '2001:db8::1', port: 443 }],
    [`ss://${U}@[2001%3adb8%3a%3a1]:443`, { host: '2001:db8::1', port: 443 }],
    [`ss://${base64('aes-256-gcm:pw@[2001:DB8:0::1]:443')}`, { host: '2001:db8::1', port: 443 }],
    [`ss://${U}@bücher.example:8388`, { host: 'xn--bcher-kva.example' }],
    [`${LINK}#%D0%94%D0%BE%D0%BC%201`, { name: 'Дом 1' }],
    [`${LINK}#👩‍👧 home`, { name: '👩‍👧 home' }],
    [`${LINK}#100%`, { name: '100%' }],
    [`${LINK}#%2520%20%zz%20+%FF`, { name: '%20 %zz +%FF' }],
    [`${LINK}/?outline=1&prefix=%16%03%01%00%C2%A8%01%01`, { prefix: '\x16\x03\x01\x00\xa8\x01\x01' }],
    [`${LINK}?prefix=POST+%2B`, { prefix: 'POST +' }],
    [`${LINK}/?prefix=`, { prefix: '' }],
  ])('%s', (text, parts) => expect(parseLink(text)).toStrictEqual({ ...SERVER, ...parts }));

  test.each([
    `  ${LINK}\r\n`,
    `"${LINK}"`,
    `“ ${LINK} ”.`,
    `<${LINK}>`,
    `\`${LINK}\``,
    `\u200f\u202a${LINK}\u202c\u200e\n`,
    `\ufeff\u00a0ss://${U}\u200b@192.0.2.1:8388`,
    `SS://${U}@192.0.2.1:8388`,
    `ss://${base64('AES-256-GCM:pw')}@192.0.2.1:8388`,
  ])('pasted from a chat: %j', (text) => expect(parseLink(text)).toStrictEqual(SERVER));

  test('base64 is written unpadded, in the URL alphabet', () => {
    expect(formatLink(SERVER)).toBe(LINK);
    expect(formatLink({ ...SERVER, password: '???>>>', host: '2001:db8::1', name: "Bob's (2)", prefix: '\xa8' })).toBe(
      'ss://YWVzLTI1Ni1nY206Pz8_Pj4-@[2001:db8::1]:8388/?prefix=%C2%A8#Bob%27s%20%282%29',
    );
  });
});

describe('2022 keys', () => {
  const method = '2022-blake3-aes-128-gcm';
  const key = '++++////AAAAAAAAAAAAAA==';

  test.each([key, `${key}:${key}`])('%s keeps its "+", and is written in the plain form', (password) => {
    const plain = `ss://${method}:${encodeURIComponent(password)}@192.0.2.1:8388`;
    for (const user of [`${method}:${password}`, base64(`${method}:${password}`)]) {
      const link = parseLink(`ss://${user}@192.0.2.1:8388`);
      expect(link).toEqual({ ...SERVER, method, password });
      expect(formatLink(link)).toBe(plain);
    }
  });

  test.each(['AAAA', `AAAA:${key}`, `${key}:AAAA`])('the length of each key in %s is checked', (password) => {
    expect(refusal(`ss://${method}:${password}@192.0.2.1:8388`)).toContain('16 bytes');
  });
});

describe('refusals name the cause and never the password', () => {
  test.each([
    ['ss://aes-256-gcm:hunter2@ss##@192.0.2.1:8388', /%40.*%23/],
    ['ss://aes-256-gcm:hunter2#@192.0.2.1:8388', /%23/],
    ['ss://aes-256-gcm:hunter2?x@192.0.2.1:8388', /%3F/],
    ['ss://aes-256-gcm:a@hunter2:80#b@192.0.2.1:8388', /ambiguous/],
    ['ss://aes-256-gcm:hunter2%FF@192.0.2.1:8388', /bad escape/],
    ['ss://aes-256-gcm:hunter2', /a key and a server/],
    ['ss://aes-256-gcm:a@hunter2', /no valid server/],
    ['ss://aes-256-gcm:a@b:hunter2', /no valid server/],
    ['ss://hunter2:aes-256-gcm@192.0.2.1:8388', /unknown cipher:/],
    ['ss://aes-256-ofb:hunter2@192.0.2.1:8388', /unknown cipher "aes-256-ofb"/],
    ['ss://aes-256-gcm:@192.0.2.1:8388', /password is empty/],
    ['ss://hunter2@192.0.2.1:8388', /method:password/],
    ['https://hunter2@192.0.2.1:8388', /not a Shadowsocks link/],
    ['', /not a Shadowsocks link/],
    [`ss://${U}@192.0.2.1:0`, /no valid server/],
    [`ss://${U}@192.0.2.1:65536`, /no valid server/],
    [`ss://${U}@2001:db8::1:443`, /\[IPv6\]:port/],
    [`${LINK}#one\n${LINK}#two`, /more than one/],
    [`${LINK}/?prefix=%A8`, /%C2%A8/],
    [`${LINK}/?prefix=%C4%80`, /U\+00FF/],
    [`${LINK}/?plugin=%3Btls`, /names no plugin/],
    [`ss://aes-128-gcm:hunter2@192.0.2.1:8388/?prefix=${'a'.repeat(16)}`, /too little random salt/],
  ])('%j', (text, cause) => {
    expect(refusal(text)).toMatch(cause);
    expect(refusal(text)).not.toContain('hunter2');
  });

  test('for any damage to a link', () => {
    const piece = fc.constantFrom('hunter2', 'hunter2', 'aes-256-gcm:', U, ...'@:#?/%=[]& ', 'a.example:1', 'prefix=');
    fc.assert(
      fc.property(fc.array(piece, { maxLength: 10 }), (pieces) => {
        try {
          parseLink(`ss://${pieces.join('')}`);
        } catch (error) {
          expect(error).toBeInstanceOf(UsageError);
          expect(error.message).not.toContain('hunter2');
        }
      }),
      { numRuns: 5000 },
    );
  });
});

describe('outbounds', () => {
  test('a link becomes options that the schema accepts', () => {
    const options = outboundFromLink(parseLink(`ss://${U}@[::1]:443/?prefix=GET%20#Home`));
    expect(shadowsocksOutbound.parse(options)).toStrictEqual({
      type: 'shadowsocks',
      server: '[::1]:443',
      method: 'aes-256-gcm',
      password: 'pw',
      prefix: 'GET ',
    });
  });

  test.each([
    [
      'plugin=v2ray-plugin_windows_amd64%3btls%3bhost%3dexample.com',
      'v2ray-plugin_windows_amd64',
      'tls;host=example.com',
    ],
    ['plugin=obfs-local;obfs=http;path=a%5C%3Bb+c', 'obfs-local', 'obfs=http;path=a\\;b+c'],
    ['outline=1&amp;Plugin=kcptun&plugin=', 'kcptun', undefined],
  ])('a link with %s is read, and never used without its plugin', (query, plugin, pluginOptions) => {
    const link = parseLink(`${LINK}/?${query}`);
    expect(link).toEqual({ ...SERVER, plugin, pluginOptions });
    expect(() => outboundFromLink(link)).toThrow(`needs the plugin "${plugin}"`);
  });
});

test('whatever is written reads back the same', () => {
  const text = fc.oneof(fc.string({ minLength: 1, unit: 'binary' }), fc.string({ minLength: 1 }));
  const bytes = (minLength, maxLength, encoding) =>
    fc.uint8Array({ minLength, maxLength }).map((array) => Buffer.from(array).toString(encoding));
  const links = fc.constantFrom(...METHODS).chain(({ name, edition, keyBytes }) =>
    fc.record(
      {
        host: fc.oneof(fc.domain(), fc.ipV4(), fc.ipV6().map(canonicalHost)),
        port: fc.integer({ min: 1, max: 65535 }),
        method: fc.constant(name),
        password: edition === 2022 ? bytes(keyBytes, keyBytes, 'base64') : text,
        name: text,
        plugin: text,
        pluginOptions: text,
        prefix: bytes(0, keyBytes - 8, 'latin1'),
      },
      { requiredKeys: ['host', 'port', 'method', 'password'] },
    ),
  );
  fc.assert(
    fc.property(links, (link) => {
      fc.pre(link.plugin !== undefined || link.pluginOptions === undefined);
      expect(parseLink(formatLink(link))).toEqual(link);
    }),
    { numRuns: 1000 },
  );
});

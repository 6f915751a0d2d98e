import fc from 'fast-check';
import { expect, test } from 'vitest';
import { UsageError } from '../base/errors.ts';
import { expandOutbound } from './links.ts';

const TLS = { type: 'tls' };
const socks = (server, more?) => ({ type: 'socks5', server, ...more });

test.each([
  ['socks5://127.0.0.1:9150', socks('127.0.0.1:9150')],
  ['socks5h://proxy.example', socks('proxy.example:1080')],
  ['socks://[2001:DB8::1]/#Home', socks('[2001:db8::1]:1080')],
  [' "SOCKS5://\u200eproxy.example:1"\r\n', socks('proxy.example:1')],
  ['socks5://пример.example:1', socks('xn--e1afmkfd.example:1')],
  ['socks5://ann@a.example:1', socks('a.example:1', { username: 'ann' })],
  ['socks5://ann:p@s+s:%23%C3%B6%@a.example:1', socks('a.example:1', { username: 'ann', password: 'p@s+s:#ö%' })],
  ['socks://YW5uOj8/Pz4+Pg==@a.example:1#Home', socks('a.example:1', { username: 'ann', password: '???>>>' })],
  ['socks://Og%3D%3D@a.example:1', socks('a.example:1')],
  ['http://a.example/', { type: 'http', server: 'a.example:80' }],
  ['https://a.example:80', { type: 'http', server: 'a.example:80', carriers: [TLS] }],
  ['https://a:b@a.example', { type: 'http', server: 'a.example:443', username: 'a', password: 'b', carriers: [TLS] }],
  ['https://a.example/k@y?a=1#Home', { type: 'dynamic', url: 'https://a.example/k@y?a=1' }],
  [' "SSCONF://a.example:8443#Home"\n', { type: 'dynamic', url: 'https://a.example:8443/' }],
  ['ss://plain:@a.example:1', { type: 'shadowsocks', server: 'a.example:1', method: 'none', password: '' }],
])('%j is read', (link, outbound) => expect(expandOutbound(link)).toEqual(outbound));

test.each([
  ['socks4://ann:hunter2@a.example:1', /starts with ss:\/\/, .*socks5/],
  ['hunter2', /starts with ss:\/\/, .*socks5/],
  ['socks5://ann:hunter2', /no valid server/],
  ['socks5://ann:hunter2@a.example:0', /no valid server/],
  ['socks5://ann:hunter2@2001:db8::1', /no valid server/],
  ['socks5://ann:1#hunter2@a.example:1', /ambiguous/],
  ['http://a.example:1/hunter2@b.example:1', /ambiguous/],
  ['socks://a.example:1/hunter2@b.example:1', /ambiguous/],
  ['http://a.example/hunter2', /no path or query/],
  ['https://ann:hunter2@a.example/key', /ambiguous/],
  ['https://ann:1/hunter2@a.example', /ambiguous/],
  ['ssconf:///hunter2', /a dynamic key is a URL/],
  ['socks5://ann:hunter2@a.example:1?tls=1', /no path or query/],
  ['socks5://:hunter2@a.example:1', /needs a user name/],
  [`socks5://ann:${'hunter2'.repeat(40)}@a.example:1`, /255 bytes/],
  ['socks5://ann:hunter2%FF@a.example:1', /bad escape/],
  ['http://ann:hunter2@a.example:1 http://ann:x@b.example:1', /more than one/],
  ['ss://none:hunter2@a.example:1?prefix=GET', /no salt/],
])('%s is refused without its secret', (link, message) => {
  expect(() => expandOutbound(link)).toThrow(UsageError);
  expect(() => expandOutbound(link)).toThrow(message);
  expect(() => expandOutbound(link)).not.toThrow('hunter2');
});

test('escaped credentials survive whatever they hold', () => {
  const text = fc.string({ unit: 'grapheme', minLength: 1, maxLength: 8 });
  const property = fc.property(text, text, (username, password) => {
    const link = `socks://${encodeURIComponent(username)}:${encodeURIComponent(password)}@a.example:1`;
    expect(expandOutbound(link)).toEqual(socks('a.example:1', { username, password }));
  });
  fc.assert(property, { seed: 1 });
});

test('keys beside an https link can set how TLS is verified, and cannot take it away', () => {
  const link = 'https://a.example';
  const carriers = [{ ...TLS, ca: '/ca.pem' }];
  expect(expandOutbound({ link, carriers, via: 'tor' })).toEqual({
    type: 'http',
    server: 'a.example:443',
    carriers,
    via: 'tor',
  });
  expect(expandOutbound({ link, carriers: [] }).carriers).toEqual([TLS]);
});

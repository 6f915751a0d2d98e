import { expect, test } from 'vitest';
import { expandOutbound } from '../../src/config/links.ts';
import { formatLink, parseLink } from '../../src/protocols/shadowsocks/link.ts';

const KEY = { host: 'proxy.test', port: 443, method: 'aes-256-gcm', password: 'pw' };
const pin = 'ab'.repeat(32);
const carriersOf = (parts, allowed = []) => expandOutbound(formatLink({ ...KEY, ...parts }), allowed).carriers;
const v2ray = (pluginOptions) => ({ plugin: 'v2ray-plugin', pluginOptions });

test('our own keys survive writing and reading, and become carriers', () => {
  const parts = { carrier: 'h2', path: '/a&b', sni: 'front.test', pin };
  expect(parseLink(formatLink({ ...KEY, ...parts }))).toEqual({ ...KEY, ...parts });
  expect(carriersOf(parts)).toEqual([
    { type: 'tls', pin, serverName: 'front.test' },
    { type: 'http2', path: '/a&b' },
  ]);
  expect(carriersOf({ carrier: 'quic', pin })).toEqual([{ type: 'quic', pin }]);
});

test('a known plugin needs no program, and runs only if it is allowed and there is no pin', () => {
  const types = (...given) => carriersOf(...given).map(({ type }) => type);
  expect(types({ plugin: 'obfs-local', pluginOptions: 'obfs=tls' })).toEqual(['obfs']);
  expect(types(v2ray('tls;host=a.test'))).toEqual(['tls', 'websocket']);
  expect(types(v2ray('tls'), ['v2ray-plugin'])).toEqual(['plugin']);
  expect(types({ ...v2ray('tls'), pin }, ['v2ray-plugin'])).toEqual(['tls', 'websocket']);
});

test.each([
  [v2ray('tls;cert=/etc/x.pem'), /local file/],
  [v2ray('tls;cert =/etc/x.pem'), /local file/],
  [v2ray('mode=quic'), /--allow-plugin/],
  [{ ...v2ray('path=/'), pin }, /no TLS/],
  [{ pin }, /no TLS/],
  [{ ...v2ray('tls'), carrier: 'tls' }, /both/],
  [{ carrier: 'pigeon' }, /tls, h2 or quic/],
  [{ carrier: 'tls', pin: 'ab' }, /64 hex/],
])('%j is refused', (parts, words) => expect(() => carriersOf(parts)).toThrow(words));

import fc from 'fast-check';
import { expect, test } from 'vitest';
import { expandOutbound } from '../../src/config/links.ts';
import { formatBrookLink, parseBrookLink } from '../../src/protocols/brook/link.ts';
import { winnow } from '../helpers/cli.ts';

const WSS = 'brook://wssserver?password=secret&wssserver=wss%3A%2F%2Fexample.com%3A443';

test('any password and name survive a link', () => {
  const text = fc.string({ unit: 'grapheme', minLength: 1 });
  fc.assert(
    fc.property(text, text, (password, name) => {
      const link = { server: 'quic://[2001:db8::1]:443', password, name, udpoverstream: true };
      expect(parseBrookLink(formatBrookLink(link))).toEqual(link);
    }),
  );
});

test('a link gives the dial address, the name and the Host apart', () => {
  expect(expandOutbound(` "${WSS}&address=192.0.2.1%3A8443&fragment=5:9:1:2&insecure=True&udpovertcp=1" `)).toEqual({
    type: 'brook',
    server: '192.0.2.1:8443',
    password: 'secret',
    udpOverStream: true,
    carriers: [
      { type: 'split', by: 'tcp', size: [5, 9], delay: [1, 2] },
      { type: 'tls', alpn: ['http/1.1'], serverName: 'example.com' },
      { type: 'websocket', path: '/ws', host: 'example.com:443', raw: true },
    ],
  });
});

test('the plain kind stays encrypted whatever the link says, and socks5 is a proxy', () => {
  const server = '192.0.2.1:9';
  expect(expandOutbound(`brook://server?server=${server}&password=a+b&withoutBrookProtocol=true`)).toEqual({
    type: 'brook',
    server,
    password: 'a b',
  });
  expect(expandOutbound(`brook://socks5?socks5=socks5://${server}`)).toEqual({ type: 'socks5', server });
});

test.each([
  [`${WSS}&token=ab`, 'has not published'],
  [`${WSS}&tlsfingerprint=chrome`, 'chrome-like'],
  [`${WSS}&fragment=0:1:1:1`, 'minLength'],
  [WSS.replace('wss%3A', 'ws%3A'), 'written wss://host:port'],
  [WSS.replace('%3A443', ''), 'no valid server'],
  ['brook://server?server=192.0.2.1:9', 'no password'],
  ['brook://server?password=secret', 'names no server'],
  ['brook://constructor?password=secret', 'KIND is one of'],
])('%s is refused without its password', (link, cause) => {
  expect(() => expandOutbound(link)).toThrow(cause);
  expect(() => expandOutbound(link)).not.toThrow('secret');
});

test('link decode, encode and qr take it', async () => {
  const [decoded, drawn] = await Promise.all(['decode', 'qr'].map((command) => winnow(['link', command, WSS])));
  expect(JSON.parse(decoded.stdout)).toEqual({
    protocol: 'brook',
    server: 'wss://example.com:443',
    password: 'secret',
  });
  expect(drawn.stdout).toContain('█');
  expect((await winnow(['link', 'encode', decoded.stdout])).stdout).toBe(`${WSS}\n`);
});

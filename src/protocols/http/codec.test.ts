import fc from 'fast-check';
import { expect, test } from 'vitest';
import { NetError } from '../../net/errors.ts';
import { encodeHead, endToEnd, readBasic, readHead, readResource, refusalFor } from './codec.ts';

const bytes = fc.uint8Array({ maxLength: 30 }).map((array) => Buffer.from(array));
const name = fc.stringMatching(/^[A-Za-z0-9!#_-]{1,12}$/);
const value = fc.stringMatching(/^([!-~\x80-\xff]([ -~\x80-\xff]{0,20}[!-~\x80-\xff])?)?$/);
const head = fc.record({ line: fc.constant('CONNECT a.test:1 HTTP/1.1'), fields: fc.array(fc.tuple(name, value)) });

test('a head is awaited until whole and read up to its end, with either line end', () => {
  const after = fc.oneof(bytes, fc.constantFrom('\n', '\r\n\r\n', 'a\n\n').map(Buffer.from));
  fc.assert(
    fc.property(head, fc.constantFrom('\r\n', '\n'), after, (sent, lineEnd, rest) => {
      const wire = Buffer.from(encodeHead(sent).toString('latin1').replaceAll('\r\n', lineEnd), 'latin1');
      for (let cut = 0; cut < wire.length; cut++) expect(readHead(wire.subarray(0, cut))).toBeUndefined();
      expect(readHead(Buffer.concat([wire, rest]))).toEqual({ value: sent, end: wire.length });
    }),
    { examples: [[{ line: 'x', fields: [['a', '\xc3\xa0']] }, '\r\n', Buffer.alloc(0)]] },
  );
});

test.each(['no colon', 'Space : x', ' folded: x', ': x', 'A: b\rc'])('the header line %j is refused', (line) => {
  expect(() => readHead(Buffer.from(`x\r\n${line}\r\n\r\n`))).toThrow('malformed');
});

test('Basic credentials keep every byte, and the name ends at the first colon', () => {
  const user = bytes.filter((all) => !all.includes(':'));
  fc.assert(
    fc.property(user, bytes, fc.constantFrom('Basic ', 'bASIC  '), (name, password, scheme) => {
      const encoded = Buffer.concat([name, Buffer.from('::'), password]).toString('base64');
      expect(readBasic(scheme + encoded)).toEqual({ name, password: Buffer.concat([Buffer.from(':'), password]) });
    }),
  );
});

test('a URL gives the target that the URL class finds, and its path as sent', () => {
  const host = fc.oneof(fc.domain(), fc.ipV4());
  const port = fc.oneof(
    fc.constantFrom('', ':'),
    fc.nat(0xffff).map((number) => `:${number}`),
  );
  fc.assert(
    fc.property(host, port, fc.stringMatching(/^\/[!"$-~]*$/), (host, port, path) => {
      const url = new URL(`http://${host}${port}`);
      const target = { host: url.hostname, port: Number(url.port || 80) };
      expect(readResource(`http://${host}${port}${path}#part`)).toEqual({ target, authority: host + port, path });
    }),
  );
});

test('a URL may have an IPv6 host, an upper-case scheme and no path', () => {
  expect(readResource('HTTP://[0::1]?q')).toEqual({
    target: { host: '::1', port: 80 },
    authority: '[0::1]',
    path: '/?q',
  });
});

test('a header is dropped when any Connection header names it, in any case', () => {
  fc.assert(
    fc.property(name, fc.constantFrom('Connection', 'proxy-connection'), (hop, list) => {
      const kept = ['X.Kept', '1'];
      const fields = [['Connection', 'close'], [hop, '1'], kept, [list, `a ,\t${hop.toUpperCase()}`]];
      expect(endToEnd(fields)).toEqual([kept]);
    }),
  );
});

test.each([
  ['ETIMEDOUT', 504],
  ['ECONNREFUSED', 502],
])("%s gives %i, without the tunnel's server", (code, status) => {
  const refusal = refusalFor(new NetError(code, 'server.test did not answer'));
  expect(refusal.status).toBe(status);
  expect(refusal.body).not.toContain('server.test');
});

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { socks4Request, socks5Datagram, socks5Login, socks5Request } from '../../../test/helpers/socks.ts';
import { NetError } from '../../net/errors.ts';
import * as socks4 from './socks4.ts';
import * as socks5 from './socks5.ts';

const bytes = (maxLength) => fc.uint8Array({ maxLength, size: 'max' }).map((array) => Buffer.from(array));
const groups = fc.array(fc.integer({ min: 1, max: 0xffff }), { minLength: 8, maxLength: 8 });
const host = fc.oneof(
  fc.ipV4().filter((ip) => !ip.startsWith('0.0.0.')),
  groups.map((all) => all.map((group) => group.toString(16)).join(':')),
  fc.domain(),
  fc.constant('n'.repeat(255)),
);
const address = fc.record({ host, port: fc.nat(0xffff) }, { noNullPrototype: true });
const message = fc.record({ code: fc.nat(255), address }, { noNullPrototype: true });

describe.each([
  ['greeting', socks5.readGreeting, bytes(255).map((methods) => [methods, Buffer.of(5, methods.length, ...methods)])],
  [
    'login',
    socks5.readLogin,
    fc.record({ name: bytes(255), password: bytes(255) }).map((user) => [user, socks5Login(user)]),
  ],
  ['SOCKS5 request', socks5.readMessage, message.map((value) => [value, socks5Request(value.code, value.address)])],
  [
    'SOCKS4 request',
    socks4.readRequest,
    fc.tuple(message, fc.string()).map(([value, id]) => [value, socks4Request(value.code, value.address, id)]),
  ],
])('a %s', (_, read, examples) => {
  test('is awaited until whole, read up to its end, and keeps none of the borrowed bytes', () => {
    fc.assert(
      fc.property(examples, bytes(20), ([value, wire], after) => {
        for (let cut = 0; cut < wire.length; cut++) expect(read(wire.subarray(0, cut))).toBeUndefined();
        const borrowed = Buffer.concat([wire, after]);
        const parsed = read(borrowed);
        borrowed.fill(0xdb);
        expect(parsed).toEqual({ value, end: wire.length });
      }),
    );
  });

  test('with a changed byte is read within bounds, awaited, or refused as a protocol error', () => {
    fc.assert(
      fc.property(examples, fc.nat(12), fc.nat(255), ([, wire], at, byte) => {
        const changed = Buffer.from(wire);
        changed[at % wire.length] = byte;
        let end = 0;
        try {
          end = read(changed)?.end ?? 0;
        } catch (error) {
          expect(error.code).toBe('EPROTO');
        }
        expect(end).toBeLessThanOrEqual(wire.length);
      }),
      { numRuns: 500 },
    );
  });
});

test('replies are written as an independent encoder writes them', () => {
  fc.assert(
    fc.property(message, (value) => {
      expect(socks5.encodeMessage(value)).toEqual(socks5Request(value.code, value.address));
    }),
  );
});

test('datagrams are written and read back, and a cut header is refused', () => {
  fc.assert(
    fc.property(address, bytes(100), fc.nat(), (target, payload, cut) => {
      const wire = socks5Datagram(payload, target);
      const end = wire.length - payload.length;
      expect(socks5.writeDatagram(target, payload, Buffer.alloc(400, 0xdb))).toEqual(wire);
      expect(socks5.readDatagram(wire)).toEqual({ value: target, end });
      expect(() => socks5.readDatagram(wire.subarray(0, cut % end))).toThrow('ends within its header');
    }),
  );
});

test('SOCKS4 writes a host that is not IPv4 as zeros', () => {
  expect([...socks4.encodeReply(90, { host: '::1', port: 258 })]).toEqual([0, 90, 1, 2, 0, 0, 0, 0]);
});

test.each([
  ['ENETUNREACH', 3],
  ['EHOSTUNREACH', 4],
  ['ETIMEDOUT', 6],
  ['ECONNRESET', 1],
])('%s is SOCKS5 reply %i', (code, reply) => {
  expect(socks5.replyFor(new NetError(code, 'failed'))).toBe(reply);
});

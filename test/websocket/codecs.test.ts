import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { clientFinder } from '../../src/carriers/websocket/forwarded.ts';
import { BINARY, FrameReader, PING, writeFrame } from '../../src/carriers/websocket/frames.ts';
import { answerTo } from '../../src/carriers/websocket/handshake.ts';
import { END, KEEP, MuxReader, NEW, opensMux, writeMuxFrame } from '../../src/carriers/websocket/mux-frames.ts';
import { carriersOfV2rayPlugin, serverCarriersOfV2rayPlugin } from '../../src/carriers/websocket/v2ray-plugin.ts';
import { seededBytes } from '../helpers/net.ts';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const cuts = fc.array(fc.oneof(fc.integer({ min: 1, max: 5 }), fc.integer({ min: 1, max: 9000 })), { minLength: 1 });
const sizes = fc.oneof(fc.nat(300), fc.constantFrom(0, 125, 126, 0xffff));
const SEEDED = { seed: 1, numRuns: 40 };

function feed(reader, wire, steps = [wire.length]) {
  for (let at = 0, turn = 0; at < wire.length; turn++) {
    const piece = Buffer.from(wire.subarray(at, at + steps[turn % steps.length]));
    reader.read(piece);
    at += piece.fill(0xdb).length;
  }
}

describe('frames', () => {
  function read(sender, wire, steps?) {
    const found = [];
    let message = '';
    const sink = {
      onPart(bytes, isLast) {
        message += bytes.toString('latin1');
        if (isLast) [found[found.length], message] = [[BINARY, message], ''];
      },
      onControl: (opcode, payload) => found.push([opcode, payload.toString('latin1')]),
    };
    feed(new FrameReader(sender, sink), wire, steps);
    return found;
  }

  test("RFC 6455's examples, as binary messages", () => {
    expect(read('client', hex('8285 37fa213d 7f9f4d5158'))).toEqual([[BINARY, 'Hello']]);
    expect(read('server', hex('0203 48656c 8901 21 8002 6c6f'), [1])).toEqual([
      [PING, '!'],
      [BINARY, 'Hello'],
    ]);
    const head = (length) =>
      writeFrame(BINARY, Buffer.alloc(length), 'server', Buffer.alloc(70_000)).subarray(0, -length);
    expect([head(5), head(256), head(65_536)]).toEqual([hex('8205'), hex('827e0100'), hex('827f0000000000010000')]);
    const fields = Object.entries({
      Upgrade: 'WebSocket',
      Connection: 'Upgrade',
      'Sec-WebSocket-Key': 'dGhlIHNhbXBsZSBub25jZQ==',
      'Sec-WebSocket-Version': '13',
    });
    expect(String(answerTo({ method: 'GET', fields }, []))).toContain('Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n');
  });

  test.each(['client', 'server'])("a %s's messages come out whole however the stream is cut", (sender) => {
    const frame = fc.oneof(
      fc.tuple(fc.constant(BINARY), fc.oneof(sizes, fc.constant(0x10000))),
      fc.tuple(fc.constant(PING), fc.nat(125)),
    );
    const property = fc.property(fc.array(frame, { maxLength: 4 }), cuts, (frames, steps) => {
      const sent = frames.map(([opcode, size]) => [opcode, seededBytes(size, size)]);
      const wire = sent.map(([opcode, bytes]) => writeFrame(opcode, bytes, sender, Buffer.alloc(bytes.length + 14)));
      const expected = sent.map(([opcode, bytes]) => [opcode, bytes.toString('latin1')]);
      expect(read(sender, Buffer.concat(wire), steps)).toEqual(expected);
    });
    fc.assert(property, SEEDED);
  });

  test.each([
    ['client', '8200', 'not masked'],
    ['server', '8280', 'is masked'],
    ['server', '8100', 'not binary'],
    ['server', 'c200', 'not binary'],
    ['server', '8000', 'out of turn'],
    ['server', '0200 8200', 'out of turn'],
    ['server', '897e', 'long or in parts'],
    ['server', '0900', 'long or in parts'],
    ['server', '827f 0000000100000000', '4 GiB'],
  ])('from a %s, %s is refused', (sender, text, message) => {
    for (const step of [1, 99]) expect(() => read(sender, hex(text), [step])).toThrow(message);
  });
});

describe('mux', () => {
  function read(wire, steps?) {
    let text = '';
    const sink = {
      onOpen: (id) => (text += `<open ${id}>`),
      onBytes: (id, bytes) => (text += bytes.toString('hex').replace(/../g, `${id}:$& `)),
      onFinish: (id, hasError) => (text += `<end ${id} ${hasError}>`),
    };
    feed(new MuxReader(sink), wire, steps);
    return text;
  }
  function frame(id, status, body?) {
    const out = Buffer.alloc(400);
    return out.subarray(0, writeMuxFrame(id, status, body, out));
  }

  test('has its layout, and skips a keep-alive', () => {
    expect(frame(1, NEW, hex('aa'))).toEqual(hex('000c 0001 01 01 01 0000 01 7f000001 0001 aa'));
    expect(read(hex('0004 0007 04 01 0002 ffff 0004 0007 02 01 0001 aa 0004 0007 03 02'))).toBe('7:aa <end 7 true>');
    expect(() => read(hex('0201 0001 02 00'))).toThrow("not v2ray's mux");
    expect(() => read(hex('000c 0001 01 00 02 0035 01 7f000001'))).toThrow('not for TCP');
  });

  test('sessions come apart however the stream is cut', () => {
    const session = fc.tuple(fc.nat(0xffff), fc.uint8Array({ maxLength: 200 }), fc.boolean());
    const property = fc.property(fc.array(session, { maxLength: 5 }), cuts, (sessions, steps) => {
      const wire = sessions.flatMap(([id, bytes, fails]) => [
        frame(id, NEW),
        frame(id, KEEP, Buffer.from(bytes)),
        frame(id, END, fails ? new Error() : undefined),
      ]);
      const data = (id, bytes) => Buffer.from(bytes).toString('hex').replace(/../g, `${id}:$& `);
      const expected = sessions.map(([id, bytes, fails]) => `<open ${id}>${data(id, bytes)}<end ${id} ${fails}>`);
      expect(read(Buffer.concat(wire), steps)).toBe(expected.join(''));
    });
    fc.assert(property, SEEDED);
  });

  test('is told from other openings as early as can be', () => {
    const opening = frame(1, NEW);
    expect([1, 10, 11].map((length) => opensMux(opening.subarray(0, length)))).toEqual([undefined, undefined, true]);
    const others = ['05', '001d 1234 0100 0001', '000d 0001 01 01 01 0000 01 7f'];
    expect(others.map((text) => opensMux(hex(text)))).toEqual([false, false, false]);
  });
});

test.each([
  ['a stranger', '203.0.113.9', ['198.51.100.7'], '203.0.113.9'],
  ['a proxy that names nobody', '10.0.0.1', [], '10.0.0.1'],
  ["a client's own claim", '10.0.0.1', ['1.1.1.1, 198.51.100.7'], '198.51.100.7'],
  ['two proxies, in two lines', '10.0.0.1', ['1.1.1.1, [2001:DB8::1]:55', '10.0.0.2'], '2001:db8::1'],
  ['text that is no address', '10.0.0.1', ['1.1.1.1, unknown'], '10.0.0.1'],
])('the client behind %s', (_, peer, values, client) => {
  const fields = [['X-Real-IP', '9.9.9.9'], ...values.map((value) => ['x-forwarded-for', value])];
  expect(clientFinder(['10.0.0.0/8'])(peer, fields)).toBe(client);
});

test('another header can name the client', () => {
  const fields = [['Forwarded', 'for=1.1.1.1, proto=https;for="198.51.100.7:80"']];
  expect(clientFinder(['10.0.0.1'], 'forwarded')('10.0.0.1', fields)).toBe('198.51.100.7');
});

test("v2ray-plugin's options become carriers, unless only the program can honour them", () => {
  expect(carriersOfV2rayPlugin()).toEqual([{ type: 'websocket', path: '/', host: 'cloudfront.com', mux: true }]);
  expect(carriersOfV2rayPlugin('tls;host=a.test;path=a\\;b é;mux=0;loglevel=none')).toEqual([
    { type: 'tls', serverName: 'a.test' },
    { type: 'websocket', path: '/a;b%20%C3%A9', host: 'a.test' },
  ]);
  expect(serverCarriersOfV2rayPlugin('server;tls;cert=/c;key=/k;path=/a')).toEqual([
    { type: 'tls', cert: '/c', key: '/k' },
    { type: 'websocket', path: '/a' },
  ]);
  for (const options of ['mode=quic', 'fwmark=1', 'server']) expect(carriersOfV2rayPlugin(options)).toBeUndefined();
  expect(() => carriersOfV2rayPlugin('host=a\r\nX: y')).toThrow('not a host name');
});

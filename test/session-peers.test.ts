// A key's holder who breaks the session format ends that session, and nothing else.
import { expect, test } from 'vitest';
import { primitives } from '../src/crypto/primitives.ts';
import { encodeAddress } from '../src/net/address.ts';
import { SESSION_TARGET } from '../src/protocols/shadowsocks/session-target.ts';
import { encodeFrame, FRAME } from '../src/shaping/frames.ts';
import { encodeHello } from '../src/shaping/hello.ts';
import { startServer } from './helpers/engine.ts';
import { fakeSockets } from './helpers/fake-sockets.ts';
import { eventually, tcpClient } from './helpers/net.ts';
import { keyOf, request } from './helpers/shadowsocks.ts';

const KEY = keyOf('aes-256-gcm');
const HELLO = encodeFrame(FRAME.hello, 0, encodeHello(undefined));
const open = (id) => encodeFrame(FRAME.open, id, encodeAddress({ host: '198.51.100.1', port: 80 }));
const data = encodeFrame(FRAME.data, 1, Buffer.alloc(60_000));

/** Its dials never finish, so its streams read nothing. */
async function speak(frames) {
  const sockets = fakeSockets();
  const server = await startServer([KEY], {}, { sockets });
  const cells = Buffer.concat(
    frames.flatMap((frame) => [Buffer.of(frame.length >> 8, frame.length & 0xff, 0, 0), frame]),
  );
  const { bytes, state } = request(KEY, SESSION_TARGET, '');
  const out = Buffer.alloc(2 * cells.length + 100);
  const client = await tcpClient(server.address('ss'));
  client.write(Buffer.concat([bytes, out.subarray(0, primitives.sealChunks(state, cells, out, 0, 0x3fff))]));
  return { client, sockets };
}

test.each([
  ['no hello', [open(1)]],
  ['an id used again', [HELLO, open(2), open(2)]],
  ['more than its window', [HELLO, open(1), data, data, data]],
  ['data after its end', [HELLO, open(1), encodeFrame(FRAME.end, 1), data]],
  ['a frame of 16 MB', [HELLO, Buffer.of(FRAME.datagram, 0, 0, 0, 1, 0xff, 0xff, 0xff)]],
  ['an address that is cut short', [HELLO, encodeFrame(FRAME.open, 1, Buffer.of(1, 2))]],
  ['a credit that is cut short', [HELLO, open(1), encodeFrame(FRAME.credit, 1, Buffer.of(1))]],
])('%s', async (_, frames) => {
  const { client, sockets } = await speak(frames);
  await eventually(() => expect(client.state).not.toBe('open'));
  expect(sockets.dials.filter(({ cancellation }) => !cancellation.reason)).toEqual([]);
});

test.each([
  ['another version', Buffer.of(2, 0)],
  ['a shape that is cut short', Buffer.of(1, 2, 0)],
])('a hello with %s is refused in one cell, and opens nothing', async (_, hello) => {
  const { client, sockets } = await speak([encodeFrame(FRAME.hello, 0, hello), open(1)]);
  await client.read(1400);
  expect([client.unread, sockets.dials]).toEqual([0, []]);
});

test('streams beyond the limit are refused, and an unknown frame is passed over', async () => {
  const opens = Array.from({ length: 1100 }, (_, index) => open(index + 1));
  const { client, sockets } = await speak([HELLO, encodeFrame(200, 0, Buffer.from('later')), ...opens]);
  await eventually(() => expect(client.unread).toBeGreaterThan(76 * 9));
  expect([sockets.dials.length, client.state]).toEqual([1024, 'open']);
});

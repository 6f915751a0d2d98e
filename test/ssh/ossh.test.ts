import { readFileSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { deriveKey, MAX_WAITING_FOR_AN_ASKER, ROUNDS_IN_A_TURN } from '../../src/carriers/ossh/derive.ts';
import { fillerLines, Handshake, plainPacket } from '../../src/carriers/ossh/handshake.ts';
import { prefixSkipper } from '../../src/carriers/ossh/prefix.ts';
import { ObfuscatedStream } from '../../src/carriers/ossh/stream.ts';
import { loadRc4 } from '../../src/crypto/stream-ciphers.ts';
import { DuplexStream } from '../../src/net/duplex.ts';
import { IGNORE } from '../../src/net/stream.ts';
import { eventually, seededBytes, tcpClient, tcpEcho, tcpServer, watch } from '../helpers/net.ts';
import { authority } from '../helpers/socks.ts';
import {
  HANDSHAKE,
  OSSH,
  startHidingTunnel,
  startRevealingTunnel,
  startSshServer,
  zeroPadding,
} from '../helpers/ssh.ts';

/** What Psiphon's obfuscator sent to ours, given HANDSHAKE. */
const psiphon = JSON.parse(readFileSync(new URL('psiphon.json', import.meta.url), 'utf8'));
const SEED = Buffer.from('000102030405060708090a0b0c0d0e0f', 'hex');
const asker = { id: 'test', isGone: () => false };
const RESPONSE = 'HTTP/1.1 200 OK\r\n\r\n';

test('keys', async () => {
  const hex = async (direction) => (await deriveKey(SEED, 'secret', direction, asker)).toString('hex');
  expect(await hex('client_to_server')).toBe('d3ea12c07375af0252b1d7e7a9f7866c');
  expect(await hex('server_to_client')).toBe('1a35d47ce9e25f27369da118528c9fa1');
});

test('a flood of derivations leaves the event loop turning, and others their turn', async () => {
  let [turns, finished, isGone] = [0, 0, false];
  const junk = () => deriveKey(SEED, 'secret', 'client_to_server', { id: 'junk', isGone: () => isGone });
  const flood = Promise.allSettled(
    Array.from({ length: MAX_WAITING_FOR_AN_ASKER }, () => junk().then(() => finished++)),
  );
  await expect(junk()).rejects.toThrow('too many');
  const turn = () => isGone || setImmediate(turn, turns++);
  turn();
  await deriveKey(SEED, 'secret', 'client_to_server', asker);
  isGone = true;
  expect(turns).toBeGreaterThanOrEqual((2 * 6000) / ROUNDS_IN_A_TURN);
  await flood;
  expect(finished).toBe(1);
});

test.each(psiphon.clients)("Psiphon's client is served once (prefix: $hasPrefix)", async ({ hasPrefix, sent }) => {
  const accepted = [];
  const target = await tcpServer((socket) => accepted.push(watch(socket)));
  const server = await startRevealingTunnel(target, { ...OSSH, prefixes: { http: RESPONSE } });
  const bytes = Buffer.from(sent, 'base64');
  const client = await tcpClient(server);
  await client.trickle(bytes.subarray(0, 100));
  client.write(bytes.subarray(100));
  await eventually(() => expect(accepted).toHaveLength(1));
  expect(zeroPadding(await accepted[0].read(HANDSHAKE.length))).toEqual(HANDSHAKE);
  if (hasPrefix) expect(String(await client.read(RESPONSE.length))).toBe(RESPONSE);

  const replayer = await tcpClient(server);
  replayer.socket.end(bytes);
  expect([(await replayer.rest()).length, replayer.state, accepted.length]).toEqual([0, 'end', 1]);
  expect(server.engine.counters.get('ossh.replay')).toBe(1);
});

test.each(psiphon.servers)("Psiphon's server is read in any pieces (prefix: $hasPrefix)", async (recording) => {
  const key = await deriveKey(Buffer.from(recording.seed, 'hex'), psiphon.keyword, 'server_to_client', asker);
  const [rc4, bytes] = [await loadRc4(), Buffer.from(recording.sent, 'base64')];
  for (const step of [1, 7, 500, bytes.length]) {
    const skipPrefix = recording.hasPrefix ? prefixSkipper(psiphon.keyword, 'server_to_client') : undefined;
    const obfuscation = { hide: rc4(key), reveal: rc4(key), opening: Buffer.alloc(0), skipPrefix };
    const stream = new ObfuscatedStream(new DuplexStream(new PassThrough()), obfuscation);
    const read = [];
    stream.attach({ ...IGNORE, onData: (piece) => read.push(Buffer.from(piece)) });
    stream.resume();
    for (let at = 0; at < bytes.length; at += step) stream.onData(bytes.subarray(at, at + step));
    expect(zeroPadding(Buffer.concat(read))).toEqual(HANDSHAKE);
    stream.close();
  }
});

test('our client sends its prefix, is understood, and leaves what follows NEWKEYS alone', async () => {
  const server = await startRevealingTunnel(await tcpEcho());
  const accepted = [];
  const middle = await tcpServer((socket) => accepted.push(watch(socket)));
  const carrier = { ...OSSH, prefix: 'GET /\xff', prefixPause: '1ms' };
  (await tcpClient(await startHidingTunnel(middle, carrier))).socket.end(HANDSHAKE);
  await eventually(() => expect(accepted).toHaveLength(1));
  const wire = (await accepted[0].rest()).toString('latin1');
  expect(wire).toMatch(/^GET \/\xff.*after NEWKEYS$/s);
  expect(wire).not.toMatch(/SSH-2|algorithms/);
  const client = await tcpClient(await startHidingTunnel(server, carrier));
  client.write(HANDSHAKE);
  expect(zeroPadding(await client.read(HANDSHAKE.length))).toEqual(HANDSHAKE);
});

test('a stranger gets no byte and no reset', async () => {
  const { address } = await startSshServer({ carriers: [OSSH] });
  for (const size of [1, 24, 100, 200_000]) {
    const stranger = await tcpClient(address);
    stranger.socket.end(seededBytes(size, size));
    expect([(await stranger.rest()).length, stranger.state]).toEqual([0, 'end']);
  }
});

test.each([[[]], [[OSSH]], [[{ ...OSSH, prefixes: {} }]]])(
  'a visitor reaches the site intact: %j',
  async (carriers) => {
    const { address } = await startSshServer({ carriers, fallback: authority(await tcpEcho()) });
    for (const request of ['GET / HTTP/1.0\r\n\r\n', `GET /${'x'.repeat(300)} HTTP/1.0\r\n\r\n`]) {
      const visitor = await tcpClient(address);
      visitor.write(request);
      expect(String(await visitor.read(request.length))).toBe(request);
    }
  },
);

test('a handshake is bounded, and our filler is within the bounds', () => {
  const push = (text) => () => new Handshake(plainPacket).push(Buffer.from(text, 'latin1'));
  expect(push('x'.repeat(1025))).toThrow('too long a line');
  expect(push('\r\n'.repeat(20_000))).toThrow('no version line');
  expect(push('SSH-2.0-x\r\n\x00\x04\x00\x01\x04')).toThrow('impossible length');
  expect(push('SSH-2.0-x\r\n\x00\x00\x00\x05\x04')).toThrow('impossible length');
  for (let round = 0; round < 100; round++) expect(fillerLines().toString()).toMatch(/^(\0{0,510}\r\n)+$/);
});

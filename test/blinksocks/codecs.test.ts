import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { IGNORE, Stream } from '../../src/net/stream.ts';
import { loadChain, Pipeline, unwrapDatagram, wrapDatagram } from '../../src/protocols/blinksocks/chain.ts';
import { MAX_QUEUED_BYTES, MAX_STREAMS, MuxSession, STALL_MS } from '../../src/protocols/blinksocks/mux.ts';
import { closeFrame, dataFrames, openFrame } from '../../src/protocols/blinksocks/mux-frames.ts';
import { KEY, presetsOf } from '../helpers/blinksocks.ts';
import { seededBytes } from '../helpers/net.ts';

const SALTS = { sent() {}, received() {} };
const sized = (pattern) => ['128', '192', '256'].map((bits) => pattern.replace('*', bits));
const AEADS = [
  ...[
    ...sized('aes-*-gcm'),
    ...sized('aes-*-ccm'),
    'chacha20-poly1305',
    'chacha20-ietf-poly1305',
    'xchacha20-ietf-poly1305',
  ].map((method) => `ss-aead-cipher:${method}`),
  ...sized('aead-random-cipher:aes-*-gcm'),
];
const STREAMS = [
  ...['aes-*-ctr', 'aes-*-cfb', 'camellia-*-cfb'].flatMap(sized),
  'rc4-md5',
  'rc4-md5-6',
  'chacha20-ietf',
  'none',
];
const ALL = [
  ...AEADS,
  ...STREAMS.map((method) => `ss-stream-cipher:${method}`),
  'obfs-random-padding',
  'obfs-http',
  'obfs-tls1.2-ticket',
];
const chainOf = (text) => loadChain({ key: KEY, presets: presetsOf(`ss-base ${text}`) }, readFileSync);

/** Sends `data` up and then down, in reads of `step` bytes whose buffer is overwritten afterwards. */
function expectRoundTrip(chain, data, step) {
  const [client, server] = [true, false].map((isClient) => {
    const end = { sent: [], got: [] };
    return Object.assign(end, { pipeline: new Pipeline(chain, isClient, SALTS, (bytes) => end.sent.push(bytes)) });
  });
  function carry(from, to) {
    const wire = Buffer.concat(from.sent.splice(0));
    for (let at = 0; at < wire.length; at += step) {
      const read = wire.subarray(at, at + step);
      to.got.push(Buffer.from(to.pipeline.decode(read)));
      read.fill(0xdb);
    }
    if (to.sent.length > 0) carry(to, from);
  }
  for (const [from, to] of [
    [client, server],
    [server, client],
  ]) {
    from.sent.push(from.pipeline.encode(data), from.pipeline.encode(data));
    carry(from, to);
    expect(Buffer.concat(to.got).equals(Buffer.concat([data, data]))).toBe(true);
    expect(to.pipeline.isAtBoundary).toBe(true);
  }
  expect(unwrapDatagram(chain, wrapDatagram(chain, data.subarray(0, 900), SALTS), SALTS)).toEqual(
    data.subarray(0, 900),
  );
}

test.each(ALL)('%s carries bytes that come one by one, and long writes', async (text) => {
  const chain = await chainOf(text);
  expectRoundTrip(chain, seededBytes(text, 50), 1);
  expectRoundTrip(chain, seededBytes(text, 70_000), 9999);
});

test('presets stack in any order', async () => {
  const lists = fc.array(fc.constantFrom(...ALL, ...ALL.slice(-3), ...ALL.slice(-3)), { minLength: 2, maxLength: 4 });
  const property = fc.asyncProperty(
    lists,
    fc.integer({ min: 1, max: 20_000 }),
    fc.integer({ min: 7, max: 3000 }),
    async (list, size, step) => expectRoundTrip(await chainOf(list.join(' ')), seededBytes(size, size), step),
  );
  await fc.assert(property, { numRuns: 40 });
});

test.each(AEADS)('%s refuses an altered byte', async (text) => {
  const chain = await chainOf(text);
  const wire = new Pipeline(chain, true, SALTS, () => {}).encode(Buffer.from('hello'));
  wire[wire.length - 18] ^= 1;
  expect(() => new Pipeline(chain, false, SALTS, () => {}).decode(wire)).toThrow('fails to authenticate');
});

class Wire extends Stream {
  sent = [];
  reading = false;
  feed = (bytes) => this.deliver(bytes);
  send = (bytes) => this.sent.push(Buffer.from(bytes)) > 0;
  sendEnd() {}
  setReading(reading) {
    this.reading = reading;
  }
  release() {}
}

function muxServer() {
  const [wire, streams] = [new Wire(), []];
  new MuxSession(wire, { onOpen: (stream) => streams.push(stream), onIdle() {} }).listen();
  return { wire, streams, open: (id) => wire.feed(openFrame(id, { host: 'target.test', port: 1 })) };
}

test('the mux stops reading for a slow reader, and resets one that takes nothing', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const { wire, streams, open } = muxServer();
  for (const id of [0, 1]) open(id);
  wire.feed(Buffer.concat([dataFrames(1, Buffer.from('kept')), closeFrame(1)]));
  expect(wire.reading).toBe(true);
  wire.feed(dataFrames(0, Buffer.alloc(MAX_QUEUED_BYTES)));
  expect(wire.reading).toBe(false);
  await vi.advanceTimersByTimeAsync(STALL_MS);
  expect([wire.reading, streams[0].closed, wire.sent]).toEqual([true, true, [closeFrame(0)]]);

  const got = [];
  streams[1].attach({ ...IGNORE, onData: (bytes) => got.push(String(bytes)), onEnd: () => got.push('end') });
  streams[1].resume();
  expect(got).toEqual(['kept', 'end']);
});

test('the mux bounds its streams, and ends at an unknown command', () => {
  const { wire, streams, open } = muxServer();
  for (let id = 0; id <= MAX_STREAMS; id++) open(id);
  expect([streams.length, wire.sent]).toEqual([MAX_STREAMS, [closeFrame(MAX_STREAMS)]]);
  wire.feed(Buffer.of(3));
  expect(wire.closed && streams.every((stream) => stream.error)).toBe(true);
});

import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { seededBytes } from '../../test/helpers/net.ts';
import { ByteQueue } from '../base/byte-queue.ts';
import { encodeAddress } from '../net/address.ts';
import { NetError } from '../net/errors.ts';
import { IGNORE } from '../net/stream.ts';
import { CellReader, finishCell } from './cells.ts';
import { encodeFrame, encodeReason, FRAME, FrameReader, readReason } from './frames.ts';
import { encodeHello, encodeRefusal, readShape } from './hello.ts';
import { Ladder } from './ladder.ts';
import { MuxStream } from './mux-stream.ts';
import { Outbox } from './outbox.ts';
import { parseShape } from './shape.ts';

const sizes = fc.array(fc.integer({ min: 1, max: 3000 }), { minLength: 1, maxLength: 20 });

function* cut(bytes, lengths) {
  for (let at = 0, turn = 0; at < bytes.length; at += lengths[turn++ % lengths.length]) {
    yield Buffer.from(bytes.subarray(at, at + lengths[turn % lengths.length]));
  }
}

function cell(real, padding) {
  const out = Buffer.alloc(4 + real.length + padding, 0xff);
  real.copy(out, 4);
  return finishCell(out, real.length, padding);
}

test('the vectors of the specification', () => {
  const page = readFileSync(new URL('../../docs/session-format.md', import.meta.url), 'utf8');
  const printed = [...page.matchAll(/\| `([\da-f ]{8,})` +\|$/gm)].map(([, hex]) => hex.replaceAll(' ', ''));
  const made = [
    encodeFrame(FRAME.hello, 0, encodeHello(undefined)),
    encodeFrame(FRAME.hello, 0, encodeHello(parseShape('constant:1mbit/16mbit'))),
    encodeFrame(FRAME.refuse, 0, encodeRefusal({ reason: 4, most: 125_000 })),
    encodeFrame(FRAME.open, 1, encodeAddress({ host: 'example.com', port: 443 })),
    encodeFrame(FRAME.reset, 1, encodeReason(new NetError('ECONNREFUSED', ''))),
    encodeFrame(FRAME.datagram, 2, encodeAddress({ host: '192.0.2.1', port: 53 }), Buffer.from('hi')),
    cell(encodeFrame(FRAME.data, 1, Buffer.from('hi')), 3),
  ];
  expect(made.map((bytes) => bytes.toString('hex'))).toEqual(printed);
  expect(readReason(Buffer.of(2))).toMatchObject({ code: 'ECONNREFUSED', isAboutTarget: true });
});

test.each(['pad', 'adaptive', 'constant:2MB/s', 'constant:2MB/s/1mbit'])('%s survives its hello', (text) => {
  expect(readShape(encodeHello(parseShape(text)).subarray(1))).toEqual(parseShape(text));
});

test.each(['constant', 'constant:16', 'constant:1bit', 'constant:1mbit/2mbit/3mbit', 'pad:1'])(
  '%s is no shape',
  (text) => {
    expect(() => parseShape(text)).toThrow(/shape is|rate/);
  },
);

test('frames come out as they went in, however cells and reads cut them', () => {
  const frames = fc.array(fc.tuple(fc.constantFrom(FRAME.data, FRAME.datagram), fc.nat(2 ** 31), fc.nat(5000)), {
    maxLength: 12,
  });
  fc.assert(
    fc.property(frames, sizes, sizes, (specs, cellSizes, readSizes) => {
      const sent = specs.map(([type, id, length], index) => ({
        type,
        id: id - (id % 16) + index,
        body: seededBytes(index, length),
      }));
      const plain = Buffer.concat(sent.map(({ type, id, body }) => encodeFrame(type, id, body)));
      const wire = Buffer.concat(
        [...cut(plain, cellSizes)].flatMap((real) => [cell(real, real.length % 7), cell(Buffer.of(), 9)]),
      );
      const [got, cells] = [[], new CellReader()];
      const reader = new FrameReader((type, id, body) => {
        if (type === FRAME.data && got.at(-1)?.id === id) got.at(-1).body += body.toString('hex');
        else got.push({ type, id, body: body.toString('hex') });
      });
      for (const read of cut(wire, readSizes)) {
        const out = Buffer.alloc(read.length);
        reader.read(out.subarray(0, cells.read(read, out)));
        out.fill(0xdb);
      }
      expect(got).toEqual(sent.map((frame) => ({ ...frame, body: frame.body.toString('hex') })));
    }),
    { numRuns: 50 },
  );
});

test('the byte queue is first in, first out', () => {
  fc.assert(
    fc.property(sizes, sizes, (pushes, takes) => {
      const [queue, bytes, out] = [new ByteQueue(), seededBytes('queue', 20_000), Buffer.alloc(20_000)];
      let at = 0;
      for (const [turn, piece] of [...cut(bytes, pushes)].entries()) {
        queue.push(piece);
        at = queue.moveTo(out, at, takes[turn % takes.length]);
      }
      queue.moveTo(out, at, Infinity);
      expect(out.equals(bytes)).toBe(true);
    }),
    { numRuns: 50 },
  );
});

describe('streams', () => {
  function setUp(count) {
    const outbox = new Outbox();
    const host = { outbox, spareWindow: 0, sendControl: (frame) => outbox.sendControl(frame), forget() {} };
    const streams = Array.from({ length: count }, (_, id) => new MuxStream(host, id));
    function take(most) {
      const [out, frames] = [Buffer.alloc(most), []];
      new FrameReader((type, id, body) => frames.push({ type, id, length: body.length })).read(
        out.subarray(0, outbox.fill(out, 0, most)),
      );
      return frames;
    }
    return { streams, take };
  }
  const shareOf = (frames, id) => frames.reduce((sum, frame) => sum + (frame.id === id ? frame.length : 0), 0);

  test('busy ones share equally, and one that wakes goes first', () => {
    const { streams, take } = setUp(21);
    for (const stream of streams.slice(1)) stream.write(Buffer.alloc(100_000));
    const frames = take(20 * 4 * 8200);
    expect(streams.slice(1).map(({ id }) => shareOf(frames, id) > 16_000)).not.toContain(false);
    streams[0].write(Buffer.from('key'));
    expect(take(1400)[0]).toEqual({ type: FRAME.data, id: 0, length: 3 });
  });

  test('one sends no more than its credit, and ends after its data', () => {
    const { streams, take } = setUp(1);
    streams[0].write(Buffer.alloc(140_000));
    streams[0].end();
    expect(shareOf(take(500_000), 0)).toBe(131_072);
    streams[0].receiveCredit(8928);
    expect(take(500_000).map(({ type }) => type)).toEqual([FRAME.data, FRAME.data, FRAME.end]);
  });

  test('long downloads that stay open leave the later ones room to grow', () => {
    const host = { outbox: new Outbox(), spareWindow: 32 << 20, sendControl() {}, forget() {} };
    const block = Buffer.alloc(65_536);
    const grown = Array.from({ length: 8 }, (_, id) => {
      const [stream, before] = [new MuxStream(host, id), host.spareWindow];
      stream.attach(IGNORE);
      stream.resume();
      for (let i = 0; i < 400; i++) stream.receive(block);
      return before - host.spareWindow;
    });
    expect(grown[0]).toBe(8 << 20);
    expect(grown.at(-1)).toBeGreaterThan(1 << 20);
  });

  test('a peer that ignores flow control is an error, and a reader gives credit back', () => {
    const { streams, take } = setUp(2);
    for (const stream of streams) stream.receive(Buffer.alloc(131_072));
    expect(() => streams[0].receive(Buffer.of(1))).toThrow('ignores flow control');
    expect(take(100)).toEqual([]);
    streams[1].attach(IGNORE);
    streams[1].resume();
    expect(take(100)).toEqual([{ type: FRAME.credit, id: 1, length: 4 }]);
  });
});

test('the ladder climbs at once, holds, and comes down a rung at a time', () => {
  const ladder = new Ladder({ epochMs: 100, holdEpochs: 3 }, { rates: [10, 100, 1000].map((each) => each * 1000) });
  let rate = 10_000;
  const rates = [5000, 0, 0, 0, 0, 0, 0].map((backlog, epoch) => {
    rate = ladder.choose(1000 + 100 * epoch, rate, 0, backlog);
    return rate / 1000;
  });
  expect(rates).toEqual([1000, 1000, 1000, 1000, 100, 10, 10]);
});

test('a little traffic takes the ladder one rung up, and a keystroke none', () => {
  const after = (sent) => new Ladder(parseShape('adaptive'), parseShape('adaptive').up).choose(0, 62_500, sent, 0);
  expect([after(100), after(4500)]).toEqual([62_500, 375_000]);
});

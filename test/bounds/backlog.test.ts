// Who gives way when the streams of a server hold too much. test/interop/bounds/ tries it on a whole process.
import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { Counters } from '../../src/base/counters.ts';
import { BacklogBudget, DuplexBacklog } from '../../src/net/backlog.ts';
import { streamPair } from '../../src/net/pipe.ts';
import { IGNORE } from '../../src/net/stream.ts';
import { MuxStream } from '../../src/shaping/mux-stream.ts';
import { Outbox } from '../../src/shaping/outbox.ts';

const PIECE = Buffer.alloc(10_000);

function serverWithRoomFor(pieces) {
  const [budget, counters] = [new BacklogBudget(pieces * PIECE.length), new Counters()];
  const open = (key) => {
    const outbox = new Outbox();
    const host = { outbox, spareWindow: 0, debtor: { key, counters, budget }, sendControl() {}, forget() {} };
    return Object.assign(new MuxStream(host, 1), { outbox });
  };
  return { open, counters, budget };
}

test('the key that holds most loses the stream that has stood longest, whoever took the last byte', () => {
  const { open, counters } = serverWithRoomFor(5);
  const [honest, moving, standing] = [open('ann'), open('bob'), open('bob')];
  honest.receive(PIECE);
  for (const stream of [moving, standing, moving, standing]) stream.write(PIECE);
  moving.outbox.fill(Buffer.alloc(100), 0, 100);
  expect(counters.snapshot()['mux.shed']).toBeUndefined();

  honest.receive(PIECE);
  expect([honest, moving, standing].map(({ closed }) => closed)).toEqual([false, false, true]);
  expect(standing.error.message).toMatch(/holds too much/);
  expect(counters.snapshot()['mux.shed']).toBe(1);
});

test('what is read, sent or closed is given back, so any amount can pass', () => {
  const { open, counters } = serverWithRoomFor(2);
  for (let round = 0; round < 10; round++) {
    const [read, sent, closed] = [open('ann'), open('ann'), open('ann')];
    read.attach(IGNORE);
    read.receive(PIECE);
    sent.write(PIECE);
    read.resume();
    sent.outbox.fill(Buffer.alloc(20_000), 0, 20_000);
    closed.receive(PIECE);
    closed.write(PIECE);
    closed.abort();
  }
  expect(counters.snapshot()['mux.shed']).toBeUndefined();
});

test('a block counts whole until its last byte has left', () => {
  const { open } = serverWithRoomFor(2);
  const streams = [open('ann'), open('ann'), open('ann')];
  for (const stream of streams) {
    stream.write(PIECE);
    stream.outbox.fill(Buffer.alloc(9000), 0, 9000);
  }
  expect(streams.map(({ closed }) => closed)).toEqual([true, false, false]);
});

test("in a library's queue, many tiny pieces count for the memory that they take", () => {
  const { budget, counters } = serverWithRoomFor(1);
  const [[stream], duplex] = [streamPair(), new PassThrough().pause()];
  new DuplexBacklog(stream, { key: 'ann', counters, budget }, duplex);
  duplex.push(Buffer.alloc(1000));
  expect(stream.closed).toBe(false);
  for (let count = 0; count < 100; count++) duplex.push(Buffer.of(0));
  expect(stream.closed).toBe(true);
});

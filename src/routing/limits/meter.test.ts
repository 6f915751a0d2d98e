import { expect, test } from 'vitest';
import { MAX_READ_BYTES } from '../../net/scratch.ts';
import { IGNORE, Stream } from '../../net/stream.ts';
import { MeteredStream } from './meter.ts';

class Sink extends Stream {
  send = () => true;
  sendEnd() {}
  setReading() {}
  release() {}
}

test.each(['write', 'onData'])('under a limit, the largest read is counted in parts of 256 KiB: %s', (method) => {
  const countsOf = (isLimited) => {
    const counts = [];
    const stream = new MeteredStream(new Sink(), { isLimited, mayPass: () => true, count: (_, n) => counts.push(n) });
    stream.attach(IGNORE);
    stream.resume();
    stream[method](Buffer.alloc(MAX_READ_BYTES));
    return counts;
  };
  expect(countsOf(true)).toEqual([256 * 1024, MAX_READ_BYTES - 256 * 1024]);
  expect(countsOf(false)).toEqual([MAX_READ_BYTES]);
});

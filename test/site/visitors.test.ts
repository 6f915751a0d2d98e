import { expect, test } from 'vitest';
import { Site } from '../../src/carriers/site/site.ts';
import { streamPair } from '../../src/net/pipe.ts';

test('a full site closes the visitor that has been silent longest', () => {
  const site = new Site((visitor) => visitor.resume());
  function visit() {
    const [near, far] = streamPair();
    site.serve(far, Buffer.alloc(0), () => {});
    return near;
  }
  const visitors = Array.from({ length: 1024 }, visit);
  visitors[0].write(Buffer.from('GET'));
  visitors.push(visit());
  expect(visitors.flatMap(({ closed }, index) => (closed ? index : []))).toEqual([1]);
});

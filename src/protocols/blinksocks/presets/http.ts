// obfs-http: a request from a file before the client's first data, and its response before the server's.
import { UsageError } from '../../../base/errors.ts';
import { randomBelow } from '../../../crypto/random.ts';
import { passRest, type Reading } from '../framer.ts';
import { malformed, type Preset } from '../preset.ts';

const MAX_BLOCK_BYTES = 16 * 1024;

/** A block ends at a line that starts with = or -, and counts only then. */
function blocksOf(text: string): Buffer[] {
  const blocks: Buffer[] = [];
  let block = '';
  for (const line of text.split('\n')) {
    if (!/^[=-]/.test(line)) block += `${line}\r\n`;
    else if (block !== '') {
      blocks.push(Buffer.from(`${block}\r\n`));
      block = '';
    }
  }
  return blocks;
}

/** Returns the index of the block that came, and fails at the first byte that fits none. */
function* oneOf(blocks: readonly Buffer[]): Reading<number> {
  let fitting = blocks;
  for (let at = 0; ; at++) {
    const whole = fitting.find(({ length }) => length === at);
    if (whole) return blocks.indexOf(whole);
    const byte = (yield 1)[0];
    fitting = fitting.filter((block) => block[at] === byte);
    if (fitting.length === 0) throw malformed('the HTTP header is none of those in the file');
  }
}

export function httpDisguise(text: string): Preset {
  const blocks = blocksOf(text);
  if (blocks.length === 0 || blocks.length % 2 === 1) {
    throw new UsageError('this file needs requests and responses in turn, each followed by a line of = or -');
  }
  if (blocks.some(({ length }) => length > MAX_BLOCK_BYTES)) throw new UsageError('a header is longer than 16 KiB');
  const requests = blocks.filter((_, index) => index % 2 === 0);
  const responses = blocks.filter((_, index) => index % 2 === 1);
  return {
    stage({ isClient }) {
      let header = isClient ? requests[randomBelow(requests.length)] : undefined;
      return {
        encode(data) {
          const bytes = header ? Buffer.concat([header, data]) : data;
          header = undefined;
          return bytes;
        },
        *read(emit) {
          const index = yield* oneOf(isClient ? responses : requests);
          if (!isClient) header = responses[index];
          return yield* passRest(emit);
        },
      };
    },
  };
}

// Seeded choices, and the changes that are made to valid inputs.
import { createHash } from 'node:crypto';

const MAX_INPUT_BYTES = 64 * 1024;
const BYTES = [0, 1, 2, 3, 4, 5, 0x0a, 0x0d, 0x20, 0x7d, 0x7e, 0x7f, 0x80, 0xc0, 0xfe, 0xff];
const WORDS = [0, 1, 2, 255, 256, 0x3fff, 0x4000, 0x7fff, 0x8000, 0xffff];
const SIGNS = [...'"\'\\{}[]():;,.=&?#@%/*|!-+ \t\n', '\r\n', '::', '- ', ': ', '%00', '%ff', '\\u0000', '\\ud800'];
const VALUES = [
  ...['', '""', 'null', 'true', '[]', '{}', '[[]]', '[{}]', '[null]', '{"a":null}', '&a [*a]', '*a', '<<', '!!binary'],
  ...['0', '-1', '0.5', '65536', '4294967296', '1e999', '.nan', '9'.repeat(400), 'é', '\u2028', '\ufeff', '😀', 'İ'],
  ...[
    '{"toString":0}',
    '__proto__',
    'constructor',
    'toString',
    'length',
    '[::1]',
    '::ffff:1.2.3.4',
    '0.0.0.0',
    '${',
    'xn--',
  ],
];

/** sfc32, keyed by a text. */
export class Random {
  private readonly state: Uint32Array;

  constructor(key: string) {
    this.state = new Uint32Array(Uint8Array.from(createHash('sha256').update(key).digest()).buffer);
  }

  below(limit: number): number {
    const { state } = this;
    const word = (state[0] + state[1] + state[3]++) >>> 0;
    state[0] = state[1] ^ (state[1] >>> 9);
    state[1] = state[2] + (state[2] << 3);
    state[2] = ((state[2] << 21) | (state[2] >>> 11)) + word;
    return Math.floor((word / 2 ** 32) * limit);
  }

  oneIn(count: number): boolean {
    return this.below(count) === 0;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  bytes(length: number): Buffer {
    const bytes = Buffer.alloc(length);
    for (let at = 0; at < length; at++) bytes[at] = this.below(256);
    return bytes;
  }
}

/** Changes a byte or two in place. Headers come first, so the start is favoured. */
export function scribble(bytes: Buffer, random: Random): Buffer {
  const at = random.below(random.oneIn(2) ? Math.min(bytes.length, 24) : bytes.length);
  const kind = random.below(5);
  if (kind === 0) bytes[at] ^= 1 << random.below(8);
  else if (kind === 1) bytes[at] += random.pick([-2, -1, 1, 2]);
  else if (kind === 2 && at + 2 <= bytes.length) bytes.writeUInt16BE(random.pick(WORDS), at);
  else bytes[at] = kind === 3 ? random.pick(BYTES) : random.below(256);
  return bytes;
}

function changeBytes(bytes: Buffer, seeds: readonly Buffer[], random: Random): Buffer {
  const from = random.below(bytes.length + 1);
  const to = Math.min(bytes.length, from + 1 + random.below(random.pick([2, 8, 64])));
  const put = (middle) => Buffer.concat([bytes.subarray(0, from), middle, bytes.subarray(to)]);
  const kind = random.below(12);
  if (kind === 0) return bytes.subarray(0, from);
  if (kind === 1) return put(Buffer.alloc(0));
  if (kind === 2) return put(random.bytes(random.below(8)));
  if (kind === 3) {
    const other = random.pick(seeds);
    return put(other.subarray(random.below(other.length)).subarray(0, random.pick([4, 32, Infinity])));
  }
  if (kind > 4 || from === to) return scribble(Buffer.from(bytes), random);
  // Long runs find deep nesting, and work that grows faster than its input.
  const length = random.oneIn(16) ? random.below(MAX_INPUT_BYTES) : (to - from) * (2 + random.below(4));
  return put(Buffer.alloc(length, bytes.subarray(from, to)));
}

const tokensOf = (bytes: Buffer): string[] => bytes.toString().match(/"[^"\n]*"|[\w.-]+|./gs) ?? [''];

function changeText(bytes: Buffer, seeds: readonly Buffer[], random: Random): Buffer {
  const kind = random.below(8);
  if (kind === 0) {
    const lines = bytes.toString().split('\n');
    const added = random.oneIn(2) ? [] : [random.pick(random.pick(seeds).toString().split('\n'))];
    return Buffer.from(lines.toSpliced(random.below(lines.length), random.below(2), ...added).join('\n'));
  }
  const tokens = tokensOf(bytes);
  const words = (all: string[]) => all.flatMap((token, at) => (/\w/.test(token) ? at : []));
  const at = (kind > 2 ? random.pick(words(tokens)) : undefined) ?? random.below(tokens.length);
  const others = tokensOf(random.pick(seeds));
  const value = random.pick(VALUES);
  if (kind === 1) tokens[at] += random.pick(SIGNS).repeat(random.oneIn(32) ? random.below(MAX_INPUT_BYTES / 2) : 1);
  else if (kind < 5) tokens[at] = tokens[at][0] === '"' && random.oneIn(2) ? JSON.stringify(value) : value;
  else tokens[at] = others[random.pick(words(others)) ?? 0];
  return Buffer.from(tokens.join(''));
}

export function mutate(seeds: readonly Buffer[], isText: boolean, random: Random): Buffer {
  let bytes = random.pick(seeds);
  for (let left = random.pick([1, 1, 1, 2, 2, 3, 6]); left > 0; left--) {
    const change = isText && !random.oneIn(5) ? changeText : changeBytes;
    bytes = change(bytes, seeds, random).subarray(0, MAX_INPUT_BYTES);
  }
  return Buffer.from(bytes);
}

/** At most about 64 pieces, none empty. */
export function cut(bytes: Buffer, random: Random): Buffer[] {
  const most = random.pick([1, 3, 16, bytes.length]);
  const pieces: Buffer[] = [];
  for (let at = 0; at < bytes.length; at += pieces.at(-1).length) {
    pieces.push(bytes.subarray(at, pieces.length < 64 ? at + 1 + random.below(most) : undefined));
  }
  return pieces;
}

/** Hands over a copy and spoils it afterwards, which shows whoever keeps borrowed bytes. */
export function lend(bytes: Buffer, use: (borrowed: Buffer) => void): void {
  const copy = Buffer.from(bytes);
  use(copy);
  copy.fill(0xdd);
}

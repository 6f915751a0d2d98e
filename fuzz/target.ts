// What a target is, and the oracles that many share.
import assert from 'node:assert/strict';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { UsageError } from '../src/base/errors.ts';
import { NetError } from '../src/net/errors.ts';
import { Refusal } from '../src/operator/invites/refusal.ts';
import { cut, lend, type Random } from './mutate.ts';

type Seeds = readonly (Buffer | string)[];

export interface Target {
  readonly name: string;
  /** Valid inputs. Texts are changed word by word, and bytes byte by byte. */
  readonly seeds: Seeds | (() => Promise<Seeds>);
  /** Cases in the short run. */
  readonly runs?: number;
  /** Truthy if the parser accepted the input. It may refuse with its own kind of error. Any other is a finding. */
  run(input: Buffer, random: Random): unknown;
}

export const isRefusal = (error: unknown): boolean =>
  [UsageError, NetError, Refusal].some((kind) => error instanceof kind);

export const hex = (text: string): Buffer => Buffer.from(text.replaceAll(' ', ''), 'hex');
export const joined = (...parts): Buffer => Buffer.concat(parts.map((part) => Buffer.from(part, 'latin1')));
export const silentLog = { error() {}, warn() {}, info() {}, debug() {} };

export const scratchFolder = mkdtempSync(join(tmpdir(), 'winnow-fuzz-'));
process.on('exit', () => rmSync(scratchFolder, { recursive: true, force: true }));

export function attempt(task) {
  try {
    return { value: task() };
  } catch (error) {
    if (!isRefusal(error)) throw error;
    return { refusal: error.message };
  }
}

export const textTarget = (name: string, seeds: string[], parse: (text: string) => unknown): Target => ({
  name,
  seeds,
  run: async (input) => (await parse(input.toString())) !== undefined,
});

/** For a `Parser`, which is shown ever more of its input: what it says of a part, it has to say of the whole. */
export const messageTarget = (name: string, seeds: Seeds, parse, encode?): Target => ({
  name,
  seeds,
  run(input, random) {
    const whole = attempt(() => parse(input));
    const part = attempt(() => parse(input.subarray(0, random.below(input.length))));
    if (part.value) assert.deepEqual(whole, part);
    if (part.refusal) check(whole.refusal, 'a part is refused, and the whole is not');
    if (!whole.value) return false;
    const { value, end } = whole.value;
    check(end <= input.length);
    assert.deepEqual(parse(input.subarray(0, end)), whole.value);
    if (encode) assert.deepEqual(parse(encode(value)).value, value);
    return true;
  },
});

/** For a reader that keeps state. `open` returns its `read`, and calls `emit(label, bytes)` for all that it finds. */
export const readerTarget = (name: string, seeds: Seeds, open): Target => ({
  name,
  seeds,
  run(input, random) {
    function feed(pieces) {
      const events = [];
      const read = open((label, bytes = Buffer.alloc(0)) => {
        if (events.at(-1)?.label !== label) events.push({ label, bytes: '' });
        events.at(-1).bytes += bytes.toString('latin1');
      });
      const { refusal } = attempt(() => pieces.map((piece) => lend(piece, read)));
      check(events.reduce((sum, { bytes }) => sum + bytes.length, 0) <= input.length, 'more came out than went in');
      return { events, isRefused: refusal !== undefined };
    }
    const [whole, inPieces] = [feed([input]), feed(cut(input, random))];
    assert.equal(inPieces.isRefused, whole.isRefused);
    if (!whole.isRefused) assert.deepEqual(inPieces.events, whole.events);
    return whole.events.length > 0;
  },
});

/** `assert.ok` would search the transpiled source for its message, which can take minutes. */
export function check(condition: unknown, message = 'an oracle fails'): void {
  assert.ok(condition, message);
}

// Lets a parser be written as straight code: it yields what it wants next, and is resumed with those bytes.
import { ByteQueue } from '../../base/byte-queue.ts';

export const NOTHING: Buffer = Buffer.alloc(0);
/** Yielded where the stream may end without cutting anything short. */
export const BOUNDARY = 'boundary';

/** A number asks for exactly so many bytes. They are borrowed until the next yield. */
type Want = number | { readonly upTo: number } | typeof BOUNDARY;
export type Reading<Result = never> = Generator<Want, Result, Buffer>;
export type Emit<Item = Buffer> = (item: Item) => void;

/** Holds no more than the largest number that its parser yields. */
export class Framer<Item> {
  isAtBoundary = true;
  private readonly reading: Reading;
  private readonly partial = new ByteQueue();
  private items: Item[] = [];
  private want: Want = 0;

  constructor(read: (emit: Emit<Item>) => Reading) {
    this.reading = read((item) => this.items.push(item));
  }

  /** What the parser emitted, which may borrow from `bytes`. Once this has thrown, it must not be called again. */
  feed(bytes: Buffer): Item[] {
    if (bytes.length > 0) this.isAtBoundary = false;
    for (let at = 0; ; ) {
      const { want, partial } = this;
      let piece = NOTHING;
      if (want === BOUNDARY) this.isAtBoundary = at === bytes.length;
      else {
        const isExact = typeof want === 'number';
        piece = bytes.subarray(at, at + (isExact ? want - partial.size : want.upTo));
        at += piece.length;
        if (piece.length < (isExact ? want - partial.size : 1)) {
          if (piece.length > 0) partial.push(piece);
          return this.items.splice(0);
        }
        if (partial.size > 0) {
          const whole = Buffer.allocUnsafe(partial.size + piece.length);
          piece.copy(whole, partial.moveTo(whole, 0, partial.size));
          piece = whole;
        }
      }
      this.want = this.reading.next(piece).value;
    }
  }
}

/** Emits the next `length` bytes as they come. */
export function* pass(length: number, emit: Emit): Reading<void> {
  for (let left = length; left > 0; ) {
    const piece = yield { upTo: left };
    left -= piece.length;
    emit(piece);
  }
}

export function* passRest(emit: Emit): Reading {
  for (;;) {
    yield BOUNDARY;
    emit(yield { upTo: Infinity });
  }
}

export const joined = (pieces: Buffer[]): Buffer =>
  pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces);

export const u16 = (value: number): Buffer => Buffer.of(value >> 8, value);

/** Cuts `data` into pieces of at most `most` bytes, and joins what `frame` makes of each. */
export function framed(data: Buffer, most: number, frame: (piece: Buffer) => Buffer[]): Buffer {
  const parts: Buffer[] = [];
  for (let at = 0; at < data.length; at += most) parts.push(...frame(data.subarray(at, at + most)));
  return Buffer.concat(parts);
}

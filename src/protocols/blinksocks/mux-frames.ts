// open: 0 ‖ id(4) ‖ hostLen(1) ‖ host ‖ port u16      data: 1 ‖ id(4) ‖ length u16 ‖ bytes      close: 2 ‖ id(4)
import type { Address } from '../../net/address.ts';
import { BOUNDARY, type Emit, framed, pass, type Reading, u16 } from './framer.ts';
import { malformed } from './preset.ts';
import { decodeTextAddress, encodeTextAddress } from './presets/addressing.ts';

const [OPEN, DATA, CLOSE] = [0, 1, 2];
const MAX_DATA_BYTES = 0x3fff;

/** With neither a target nor data, it closes its stream. */
export interface Frame {
  readonly id: number;
  readonly target?: Address;
  readonly data?: Buffer;
}

const head = (command: number, id: number): Buffer => Buffer.of(command, id >>> 24, id >>> 16, id >>> 8, id);

export const openFrame = (id: number, target: Address): Buffer =>
  Buffer.concat([head(OPEN, id), encodeTextAddress(target)]);
export const dataFrames = (id: number, data: Buffer): Buffer =>
  framed(data, MAX_DATA_BYTES, (piece) => [head(DATA, id), u16(piece.length), piece]);
export const closeFrame = (id: number): Buffer => head(CLOSE, id);

export function* readFrames(emit: Emit<Frame>): Reading {
  for (;;) {
    yield BOUNDARY;
    const command = (yield 1).readUInt8();
    if (command > CLOSE) throw malformed('unknown mux command');
    const id = (yield 4).readUInt32BE();
    if (command === OPEN) emit({ id, target: decodeTextAddress(yield (yield 1).readUInt8() + 2) });
    else if (command === DATA) yield* pass((yield 2).readUInt16BE(), (data) => emit({ id, data }));
    else emit({ id });
  }
}

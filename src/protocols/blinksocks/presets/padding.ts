// obfs-random-padding. TCP: { padLen(1) ‖ padding ‖ dataLen u16 ‖ data }*. UDP: padLen(1) ‖ padding ‖ data.
import { randomBelow } from '../../../crypto/random.ts';
import { BOUNDARY, framed, NOTHING, pass, u16 } from '../framer.ts';
import { malformed, noise, type Preset, type Stage } from '../preset.ts';

function padding(below: number): Buffer[] {
  const length = randomBelow(below);
  return [Buffer.of(length), length > 0 ? noise(length) : NOTHING];
}

/** The nearer a piece is to filling a packet, the less is added. */
const paddingFor = ({ length }: Buffer): Buffer[] =>
  padding(length > 1440 ? 1 : length > 1300 ? 31 : length > 900 ? 127 : 256);

const stage: Stage = {
  encode: (data) => framed(data, 0xffff, (piece) => [...paddingFor(piece), u16(piece.length), piece]),
  *read(emit) {
    for (;;) {
      yield BOUNDARY;
      yield (yield 1).readUInt8();
      yield* pass((yield 2).readUInt16BE(), emit);
    }
  },
};

export const randomPadding: Preset = {
  stage: () => stage,
  datagrams: {
    wrap: (data) => Buffer.concat([...padding(128), data]),
    unwrap(bytes) {
      const start = 1 + (bytes[0] ?? 0);
      if (start > bytes.length) throw malformed('a datagram ends within its padding');
      return bytes.subarray(start);
    },
  },
};

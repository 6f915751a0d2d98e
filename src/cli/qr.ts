import { encode } from 'uqr';
import { paint, showsColor } from '../base/terminal.ts';

/** What the largest code holds at the lowest level of error correction. */
const MAX_BYTES = 2953;
const QUIET_ZONE = 4;
/** By which of a character's two modules are dark: none, the lower, the upper, both. The ink draws the light ones. */
const BLOCKS = '█▀▄ ';
const WHITE_ON_BLACK = '97;40';

/** Lines of text for standard output, or nothing if `text` does not fit in a QR code. */
export function drawQr(text: string): string | undefined {
  if (Buffer.byteLength(text) > MAX_BYTES) return undefined;
  const { data } = encode(text, { ecc: 'L', boostEcc: true, border: QUIET_ZONE });
  let drawing = '';
  for (let y = 0; y < data.length; y += 2) {
    const line = (data[y] ?? []).map((upper, x) => BLOCKS[(upper ? 2 : 0) + (data[y + 1]?.[x] ? 1 : 0)]).join('');
    drawing += `${showsColor(process.stdout) ? paint(WHITE_ON_BLACK, line) : line}\n`;
  }
  return drawing;
}

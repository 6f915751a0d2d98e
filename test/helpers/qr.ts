import jsQR from 'jsqr';

const SCALE = 4;

/** What a camera reads from text shown in light ink on a dark terminal. */
export function scanQr(text) {
  const lines = text.split('\n').filter((line) => /^[█▀▄ ]+$/.test(line));
  const rows = lines.flatMap((line) => ['█▀', '█▄'].map((inked) => [...line].map((c) => inked.includes(c))));
  const [width, height] = [rows[0].length * SCALE, rows.length * SCALE];
  const pixels = Uint8ClampedArray.from({ length: width * height * 4 }, (_, i) =>
    rows[Math.floor(i / 4 / width / SCALE)][Math.floor(((i / 4) % width) / SCALE)] ? 255 : 0,
  );
  return jsQR(pixels, width, height, { inversionAttempts: 'dontInvert' })?.data;
}

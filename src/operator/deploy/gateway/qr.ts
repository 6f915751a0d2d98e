import { encode } from 'uqr';
import { html, type Markup } from '../../../base/markup.ts';

/** What the largest code holds at the lowest level of error correction. */
const MAX_BYTES = 2953;
const QUIET_ZONE = 4;

/** Black on white in any theme, since not every scanner reads the inverse. Nothing if `text` does not fit. */
export function drawQr(text: string, label: string): Markup | undefined {
  if (Buffer.byteLength(text) > MAX_BYTES) return undefined;
  const { data, size } = encode(text, { ecc: 'L', boostEcc: true, border: QUIET_ZONE });
  const runs = data.flatMap((row, y) =>
    [...row.map(Number).join('').matchAll(/1+/g)].map((run) => `M${run.index} ${y}.5h${run[0].length}`),
  );
  return html`<svg class="qr" viewBox="0 0 ${size} ${size}" role="img" aria-label="${label}" shape-rendering="crispEdges"><rect width="${size}" height="${size}" fill="#fff"/><path stroke="#000" d="${runs.join('')}"/></svg>`;
}

// Shapes as the profiles that `--shape` reads.
import { type Direction, describeCost, type Shape } from '../shaping/shape.ts';
import type { Fit, Prediction } from './fit.ts';

const formatRate = (rate: number): string => (rate >= 125_000 ? `${rate / 125_000}mbit` : `${rate / 125}kbit`);
const rounded = (value: number): number => (value >= 100 ? Math.round(value) : Number(value.toFixed(1)));

function formatDirection({ sizes, rates }: Direction): string[] {
  const named = rates.map(formatRate).join(', ');
  const paced = rates.length > 1 ? [`  rates: [${named}]`] : [`  rate: ${named}`];
  return [`  sizes: [${sizes.join(', ')}]`, ...(rates.length > 0 ? paced : [])];
}

/** Leaves out the keys that neither a fit nor a draw changes. */
export function formatProfile(shape: Shape, comments: readonly string[]): string {
  return [
    ...[...comments, `It costs ${describeCost(shape)}.`].map((comment) => `# ${comment}`),
    `mode: ${shape.mode}`,
    'up:',
    ...formatDirection(shape.up),
    'down:',
    ...formatDirection(shape.down),
    '',
  ].join('\n');
}

function formatPrediction(way: string, { packets, payloadBytes, wireBytes, delayMs }: Prediction): string {
  const overhead = rounded((wireBytes / payloadBytes - 1) * 100);
  const delay = `${rounded(delayMs.median)} ms (median), ${rounded(delayMs.p95)} ms (95%), ${rounded(delayMs.most)} ms (most)`;
  return `  ${way}: ${packets} packets, overhead ${overhead}%, delay ${delay}`;
}

export function formatFit({ shape, up, down }: Fit): string {
  return formatProfile(shape, [
    'Fitted to a capture. Predicted by sending that capture through it:',
    formatPrediction('up', up),
    formatPrediction('down', down),
  ]);
}

// The report for a terminal.
import { escapeControls } from '../base/terminal.ts';
import { beatsChance } from './findings.ts';
import type { Report, Score, ShapeResult } from './report.ts';

export const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;

export function describeScore(score: Score): string {
  const [low, high] = score.interval.map((share) => Math.round(100 * share));
  return `${percent(score.accuracy)} (${low}-${high})${beatsChance(score) ? '*' : ' '}`;
}

function table(rows: readonly (readonly string[])[]): string[] {
  const width = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  return rows.map((row) => row.map((cell, column) => cell.padEnd(width(column))).join('  '));
}

function scores({ shapes }: Report): string[] {
  const [{ bySize, innerTls }] = shapes as [ShapeResult];
  const heading = [
    'Shape',
    'Page, by size',
    'With timing',
    ...(innerTls ? ['Inner TLS', 'Overhead', 'Added delay'] : []),
  ];
  const chance = [
    'chance',
    percent(bySize.chance),
    percent(bySize.chance),
    ...(innerTls ? [percent(innerTls.chance)] : []),
  ];
  const rows = shapes.map(({ name, bySize, withTiming, innerTls, cost }) => [
    escapeControls(name),
    ...[bySize, withTiming, ...(innerTls ? [innerTls] : [])].map(describeScore),
    ...(cost ? [`${Math.round(100 * cost.overhead)}%`, `${Math.round(cost.addedDelayMs)} ms`] : []),
  ]);
  return [
    ...table([heading, ...rows, chance]),
    '',
    'In brackets, the 95% interval. * marks one that is all above chance.',
  ];
}

function notesOn({ name, pacing, leak }: ShapeResult): string[] {
  const notes = pacing === 'event loop' ? [`${name} was paced by the event loop, which hides timing less well.`] : [];
  if (!leak) return notes;
  return [
    ...notes,
    `${name} leaked at least ${leak.measuredBits.toFixed(2)} of the ${leak.pageBits.toFixed(2)} bits that name a page. ` +
      `Its bound is ${leak.boundBitsPerEpoch.toFixed(2)} bits each way every ${leak.epochMs} ms, ` +
      `or ${leak.boundBits.toFixed(1)} in the ${leak.windowMs} ms for which it was watched.`,
  ];
}

function openings({ firstFlights, probes }: Report): string[] {
  const failed = probes?.families.filter(({ passed }) => !passed) ?? [];
  return [
    ...(firstFlights
      ? [`First flights that meet a published exemption: ${firstFlights.exempt} of ${firstFlights.flights}.`]
      : []),
    ...(probes
      ? [
          `Families of probes and replays that the server withstood: ${probes.families.length - failed.length} of ${probes.families.length}.`,
        ]
      : []),
    ...failed.map(({ name }) => `  Failed: ${name}`),
  ];
}

export function renderText(report: Report): string {
  const { pages, visitsPerPage, windowMs, setup, valid, shapes, limits } = report;
  const where = setup
    ? `on the ${setup.dataPath} path over ${setup.carrier.toUpperCase()}, with a round trip of ${setup.roundTripMs} ms`
    : 'from captures';
  const paragraphs = [
    [`${pages.length} pages, ${visitsPerPage} visits to each, watched for ${windowMs} ms, ${where}.`],
    valid
      ? []
      : ['INVALID: the classifier did not score above 90% without a shape, so a low score below proves nothing.'],
    scores(report),
    shapes.flatMap(notesOn).map(escapeControls),
    openings(report),
    ['What this cannot show:', ...limits.map((limit) => `- ${limit}`)],
  ];
  const text = paragraphs
    .filter((lines) => lines.length > 0)
    .map((lines) => lines.map((line) => line.trimEnd()).join('\n'));
  return `${text.join('\n\n')}\n`;
}

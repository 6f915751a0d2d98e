// Inline SVG, drawn at a phone's width so that its text stays legible there. Colours come from the page's style.

import { html, type Markup } from '../../base/markup.ts';
import type { Score, ShapeResult, SizeCounts, Volume } from '../report.ts';
import { compact, percent } from './numbers.ts';

const WIDTH = 340;
const AREA = { left: 44, right: WIDTH - 26, top: 12, bottom: 180 };
const LABEL_WIDTH = 84;
const LABEL_CHARS = 12;
/** Beyond this many labels, cells are too small for text. */
const MAX_LABELLED = 16;
const MARKER_RADIUS = 7;
const MARKER_GAP = 2 * MARKER_RADIUS + 2;

interface Axis {
  readonly at: (value: number) => number;
  readonly ticks: readonly number[];
  readonly format: (value: number) => string;
}

/** From 0 to a round number at or above `most`. */
function linear(most: number, from: number, to: number, format: Axis['format']): Axis {
  const rough = (most || 1) / 5;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = ([1, 2, 5].find((factor) => factor * unit >= rough) ?? 10) * unit;
  const steps = Math.ceil((most || 1) / step - 1e-9);
  const ticks = Array.from({ length: steps + 1 }, (_, index) => index * step);
  return { at: (value) => from + ((to - from) * value) / (steps * step), ticks, format };
}

const largest = (values: readonly number[]): number => values.reduce((most, value) => Math.max(most, value), 0);

function shortened(label: string): string {
  const chars = [...label];
  return chars.length > LABEL_CHARS ? `${chars.slice(0, LABEL_CHARS - 1).join('')}…` : label;
}

const svg = (height: number, description: string, body: Markup): Markup =>
  html`<svg viewBox="0 0 ${WIDTH} ${height}" role="img" aria-label="${description}">${body}</svg>`;

const rowLabel = (label: string, y: number): Markup =>
  html`<text x="${LABEL_WIDTH - 6}" y="${y + 4}" text-anchor="end"><title>${label}</title>${shortened(label)}</text>`;

function bottomAxis({ at, ticks, format }: Axis, y: number, title: string): Markup {
  return html`${ticks.map((tick) => html`<text x="${at(tick)}" y="${y + 15}" text-anchor="middle">${format(tick)}</text>`)}
<text x="${(at(0) + AREA.right) / 2}" y="${y + 31}" text-anchor="middle">${title}</text>`;
}

function chart(description: string, x: Axis, xTitle: string, y: Axis, marks: Markup): Markup {
  const grid = y.ticks.map(
    (tick) => html`<line class="grid" x1="${AREA.left}" x2="${AREA.right}" y1="${y.at(tick)}" y2="${y.at(tick)}"/>
<text x="${AREA.left - 10}" y="${y.at(tick) + 4}" text-anchor="end">${y.format(tick)}</text>`,
  );
  return svg(AREA.bottom + 36, description, html`${grid}${bottomAxis(x, AREA.bottom, xTitle)}${marks}`);
}

export function plotSizes({ up, down }: ShapeResult['sizes']): Markup {
  const sharesOf = (counts: SizeCounts, way: string, shift: number) => {
    const total = counts.reduce((sum, { count }) => sum + count, 0);
    return counts.map(({ size, count }) => ({ way, shift, size, share: count / total }));
  };
  const bars = [...sharesOf(up, 'up', -3), ...sharesOf(down, 'down', 0)];
  const x = linear(largest(bars.map(({ size }) => size)), AREA.left, AREA.right, String);
  const y = linear(largest(bars.map(({ share }) => share)), AREA.bottom, AREA.top, percent);
  const marks = bars.map(({ way, shift, size, share }) => {
    const top = Math.min(y.at(share), AREA.bottom - 1);
    return html`<rect class="${way}" x="${x.at(size) + shift}" y="${top}" width="3" height="${AREA.bottom - top}"><title>${size} bytes ${way}: ${percent(share)}</title></rect>`;
  });
  return chart('The share of packets of each size', x, 'payload bytes', y, html`${marks}`);
}

/** The bytes in the fullest bin, to which `plotVolume` scales every row. */
export const peakOf = ({ pages }: Volume): number => largest(pages.flatMap(({ up, down }) => [...up, ...down]));

/** A row for each page: down above its line, and up below it. Heights are square roots, or light pages would not show. */
export function plotVolume(volume: Volume): Markup {
  const { pages, binMs } = volume;
  const [peak, bins] = [peakOf(volume) || 1, largest(pages.map(({ down }) => down.length))];
  const deepest = Math.sqrt(largest(pages.flatMap(({ up }) => up)) / peak);
  const reach = 22 / (1 + deepest);
  const row = 28;
  const x = linear((bins * binMs) / 1000, LABEL_WIDTH, AREA.right, compact);
  const edge = (bin: number): number => x.at((bin * binMs) / 1000);
  const rows = pages.map(({ label, up, down }, index) => {
    const base = index * row + 4 + reach;
    const steps = (bytes: number[], sign: number) =>
      bytes.map((each, bin) => html`V${base + sign * reach * Math.sqrt(each / peak)}H${edge(bin + 1)}`);
    return html`${rowLabel(label, index * row + 17)}<line class="grid" x1="${edge(0)}" x2="${edge(bins)}" y1="${base}" y2="${base}"/>
<path class="down" d="M${edge(0)} ${base}${steps(down, -1)}V${base}Z"/><path class="up" d="M${edge(0)} ${base}${steps(up, 1)}V${base}Z"/>`;
  });
  const bottom = pages.length * row;
  return svg(bottom + 36, 'Bytes over time for each page', html`${rows}${bottomAxis(x, bottom, 'seconds')}`);
}

export function plotConfusion({ labels, confusion }: Score): Markup {
  const isLabelled = labels.length <= MAX_LABELLED;
  const [left, top] = [isLabelled ? LABEL_WIDTH : 45, 4];
  const side = Math.min(250 / labels.length, 48);
  const rows = confusion.map((counts, truth) => {
    const [total, y] = [counts.reduce((sum, count) => sum + count, 0), top + truth * side];
    const cells = counts.map((count, guess) => {
      const x = left + guess * side;
      if (count === 0 && !isLabelled) return undefined;
      return html`<g><title>${labels[truth]} taken for ${labels[guess]}: ${count} of ${total}</title>
<rect class="cell" x="${x}" y="${y}" width="${side}" height="${side}" fill-opacity="${count / (total || 1)}"/>
${isLabelled && count > 0 && html`<text class="ink" x="${x + side / 2}" y="${y + side / 2 + 4}" text-anchor="middle">${count}</text>`}</g>`;
    });
    return html`${isLabelled && rowLabel(labels[truth] ?? '', y + side / 2)}${cells}`;
  });
  const bottom = top + side * labels.length;
  const columns = labels.map(
    (label, guess) =>
      html`<text transform="translate(${left + (guess + 0.5) * side + 3} ${bottom + 10}) rotate(-45)" text-anchor="end">${shortened(label)}</text>`,
  );
  const description = 'How often each page, a row, was taken for each page, a column';
  return svg(bottom + (isLabelled ? 68 : 4), description, html`${rows}${isLabelled && columns}`);
}

export interface TradeOff {
  readonly cost: number;
  readonly score: Score;
}

interface Spot {
  readonly x: number;
  readonly y: number;
}

/** The nearest place, level with `wanted`, at which a marker covers none of those `taken`. */
function freeSpot(wanted: Spot, taken: readonly Spot[]): Spot {
  const beside = taken.flatMap(({ x }) => [x + MARKER_GAP, x - MARKER_GAP]);
  const x = [wanted.x, ...beside.filter((x) => x >= AREA.left && x <= WIDTH - MARKER_RADIUS)]
    .sort((a, b) => Math.abs(a - wanted.x) - Math.abs(b - wanted.x))
    .find((x) => taken.every((other) => Math.hypot(other.x - x, other.y - wanted.y) >= MARKER_GAP - 1));
  return { ...wanted, x: x ?? wanted.x };
}

/** Points are numbered from 1, since names would overlap. */
export function plotTradeOff(points: readonly TradeOff[], title: string, format: Axis['format']): Markup {
  const x = linear(largest(points.map(({ cost }) => cost)), AREA.left, AREA.right, format);
  const y = linear(1, AREA.bottom, AREA.top, percent);
  const chance = y.at(points[0]?.score.chance ?? 0);
  const taken: Spot[] = [];
  const marks = points.map(({ cost, score: { accuracy, interval } }, index) => {
    const across = x.at(Math.max(cost, 0));
    const spot = freeSpot({ x: across, y: y.at(accuracy) }, taken);
    taken.push(spot);
    return {
      lines: html`<line class="down" x1="${across}" x2="${across}" y1="${y.at(interval[0])}" y2="${y.at(interval[1])}"/>
${spot.x !== across && html`<line class="down" x1="${across}" x2="${spot.x}" y1="${spot.y}" y2="${spot.y}"/>`}`,
      marker: html`<g><title>${percent(accuracy)} at ${format(cost)}</title>
<circle class="down" cx="${spot.x}" cy="${spot.y}" r="${MARKER_RADIUS}"/>
<text class="on-dot" x="${spot.x}" y="${spot.y + 4}" text-anchor="middle">${index + 1}</text></g>`,
    };
  });
  // Lines first, so that none crosses out a number.
  const drawn = html`${marks.map(({ lines }) => lines)}${marks.map(({ marker }) => marker)}`;
  const line = html`<line class="chance" x1="${AREA.left}" x2="${AREA.right}" y1="${chance}" y2="${chance}"/>`;
  return chart(`How often the page was named, against ${title}`, x, title, y, html`${line}${drawn}`);
}

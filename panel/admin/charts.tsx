import type { VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import 'uplot/dist/uPlot.min.css';
import { DAY_MS, dayOf } from '../../src/operator/model.ts';
import { type Live, type Resource, useResource } from './api.ts';
import { rate, size } from './format.ts';
import { Loaded } from './parts.tsx';

/** `at` is a day, or a time for live traffic. */
export interface Point {
  readonly at: number;
  readonly down: number;
  readonly up: number;
}

const HEIGHT = 180;
const LIVE_WINDOW_MS = 60_000;

const colour = (name: string): string => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

const dayName = (day: number): string =>
  new Date(day * DAY_MS).toLocaleDateString(undefined, { month: 'short', day: 'numeric', timeZone: 'UTC' });

interface Kind {
  readonly amount: (value: number) => string;
  readonly place: (at: number) => string;
  /** The top of the scale when there is next to nothing to draw. */
  readonly leastTop: number;
  readonly axisWidth: number;
  readonly steps: number[];
  readonly range: (first: number, last: number) => [number, number];
  readonly series: uPlot.Series[];
  readonly columns: (points: readonly Point[]) => uPlot.AlignedData;
}

const LIVE: Kind = {
  amount: rate,
  place: (seconds) => (seconds > -0.5 ? 'now' : `${Math.round(-seconds)} s ago`),
  leastTop: 100_000,
  axisWidth: 68,
  steps: [15, 30, 60],
  range: () => [-LIVE_WINDOW_MS / 1000, 0],
  series: ['down', 'up'].map((name) => ({
    stroke: () => colour(name),
    fill: () => colour(`${name}-wash`),
    width: 2,
    paths: uPlot.paths.spline?.(),
  })),
  columns: (points) => [
    points.map(({ at }) => (at - (points.at(-1)?.at ?? 0)) / 1000),
    points.map(({ down }) => down),
    points.map(({ up }) => up),
  ],
};

const DAILY: Kind = {
  amount: size,
  place: dayName,
  leastTop: 1_000_000,
  axisWidth: 50,
  steps: [1, 2, 7, 14, 30, 60, 120],
  range: (first, last) => [first - 0.5, last + 0.5],
  // Stacked: the bar of the download is drawn over that of the sum.
  series: ['up', 'down'].map((name) => ({
    fill: () => colour(name),
    width: 0,
    paths: uPlot.paths.bars?.({ size: [0.7, 28] }),
  })),
  columns: (points) => [
    points.map(({ at }) => at),
    points.map(({ up, down }) => up + down),
    points.map(({ down }) => down),
  ],
};

function optionsFor(kind: Kind, width: number, onPoint: (index?: number) => void): uPlot.Options {
  const axis = { stroke: () => colour('soft'), font: '11px system-ui, sans-serif', ticks: { show: false } };
  return {
    width,
    height: HEIGHT,
    padding: [8, 16, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { x: false, y: false } },
    hooks: { setCursor: [(plot) => onPoint(plot.cursor.idx ?? undefined)] },
    scales: {
      x: { time: false, range: (_, first, last) => kind.range(first, last) },
      y: { range: (_plot, _least, most) => [0, Math.max(most * 1.1, kind.leastTop)] },
    },
    axes: [
      {
        ...axis,
        size: 24,
        space: 64,
        incrs: kind.steps,
        grid: { show: false },
        values: (_, all) => all.map(kind.place),
      },
      {
        ...axis,
        size: kind.axisWidth,
        space: 36,
        grid: { stroke: () => colour('line'), width: 1 },
        values: (_, all) => all.map(kind.amount),
      },
    ],
    series: [{}, ...kind.series.map((series) => ({ ...series, points: { show: false } }))],
  };
}

/** Its legend is text: `summary`, or the figures under the pointer. */
function Chart({ kind, points, summary }: { kind: Kind; points: readonly Point[]; summary: Omit<Point, 'at'> }): VNode {
  const frame = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot>(undefined);
  const [index, setIndex] = useState<number>();
  useLayoutEffect(() => {
    const element = frame.current as HTMLDivElement;
    const drawn = new uPlot(optionsFor(kind, element.clientWidth, setIndex), kind.columns([]), element);
    plot.current = drawn;
    const sizes = new ResizeObserver(() => drawn.setSize({ width: element.clientWidth, height: HEIGHT }));
    sizes.observe(element);
    const scheme = matchMedia('(prefers-color-scheme: dark)');
    const repaint = (): void => drawn.redraw();
    scheme.addEventListener('change', repaint);
    return () => {
      scheme.removeEventListener('change', repaint);
      sizes.disconnect();
      drawn.destroy();
    };
  }, [kind]);
  const columns = kind.columns(points);
  useLayoutEffect(() => plot.current?.setData(kind.columns(points)), [kind, points]);

  const pointed = index === undefined ? undefined : points[index];
  const { down, up } = pointed ?? summary;
  return (
    <figure class="chart">
      <figcaption>
        <span class="down">
          Down <b>{kind.amount(down)}</b>
        </span>
        <span class="up">
          Up <b>{kind.amount(up)}</b>
        </span>
        {pointed && <span>{kind.place(columns[0][index ?? 0] ?? 0)}</span>}
      </figcaption>
      <div ref={frame} class="plot" aria-hidden="true" />
    </figure>
  );
}

export interface Traffic {
  readonly live: Resource<Live>;
  /** Bits a second, over the last minute. */
  readonly rates: readonly Point[];
}

export function useTraffic(): Traffic {
  const live = useResource<Live>('live', 1000);
  const last = useRef<Live>(undefined);
  const [rates, setRates] = useState<readonly Point[]>([]);
  useEffect(() => {
    const [before, now] = [last.current, live.data];
    last.current = now;
    if (!before || !now || now.time <= before.time) return;
    // The totals start again when the server does.
    const bits = (way: 'up' | 'down'): number =>
      (Math.max(0, now[way] - before[way]) * 8000) / (now.time - before.time);
    const point = { at: now.time, up: bits('up'), down: bits('down') };
    setRates((earlier) => [
      ...earlier.filter(({ at }) => at < now.time && at > now.time - LIVE_WINDOW_MS - 2000),
      point,
    ]);
  }, [live.data]);
  return { live, rates };
}

export function LiveChart({ live, rates }: Traffic): VNode {
  return (
    <Loaded from={live}>
      {() => <Chart kind={LIVE} points={rates} summary={rates.at(-1) ?? { up: 0, down: 0 }} />}
    </Loaded>
  );
}

type Usage = Resource<{ days: { day: number; up: number; down: number }[] }>;

export const useUsage = (days: number, keyId?: string): Usage =>
  useResource(`usage?days=${days}${keyId === undefined ? '' : `&key=${encodeURIComponent(keyId)}`}`);

export function totalOf(rows: readonly Omit<Point, 'at'>[]): Omit<Point, 'at'> {
  return rows.reduce((sum, { up, down }) => ({ up: sum.up + up, down: sum.down + down }), { up: 0, down: 0 });
}

export function UsageChart({ usage, days }: { usage: Usage; days: number }): VNode {
  return (
    <Loaded from={usage}>
      {(data) => {
        const byDay = new Map(data.days.map((row) => [row.day, row]));
        const today = Math.max(dayOf(Date.now()), ...byDay.keys());
        const points = Array.from({ length: days }, (_, index) => {
          const at = today - days + 1 + index;
          return { at, up: 0, down: 0, ...byDay.get(at) };
        });
        return <Chart kind={DAILY} points={points} summary={totalOf(points)} />;
      }}
    </Loaded>
  );
}

// Prometheus' text format, version 0.0.4.
import type { Labelled } from '../../base/tallies.ts';

const MAX_LABEL_CHARACTERS = 256;

type Labels = Readonly<Record<string, string>>;
export type Sample = readonly [labels: Labels, value: number];

function quoted(value: string): string {
  // Half of a surrogate pair is sent as U+FFFD, so it has to be summed as that.
  const text = value.slice(0, MAX_LABEL_CHARACTERS).replace(/\p{Surrogate}/gu, '\ufffd');
  return `"${text.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`;
}

function labelText(labels: Labels): string {
  const pairs = Object.keys(labels)
    .sort()
    .map((name) => `${name}=${quoted(labels[name] as string)}`);
  return pairs.length === 0 ? '' : `{${pairs.join(',')}}`;
}

export class Exposition {
  private readonly lines: string[] = [];

  get text(): string {
    return `${this.lines.join('\n')}\n`;
  }

  counter(name: string, help: string, samples: readonly Sample[]): void {
    this.family(name, 'counter', help, [['', samples]]);
  }

  gauge(name: string, help: string, value: number, labels: Labels = {}): void {
    this.family(name, 'gauge', help, [['', [[labels, value]]]]);
  }

  histogram(name: string, help: string, all: readonly Labelled[]): void {
    const parts = all.flatMap(({ labels, histogram: { bounds, counts, sum } }): [string, Sample[]][] => {
      let count = 0;
      const buckets = counts.map((inBucket, at): Sample => {
        count += inBucket;
        return [{ ...labels, le: boundText(bounds[at]) }, count];
      });
      if (count === 0) return [];
      return [
        ['_bucket', buckets],
        ['_sum', [[labels, sum]]],
        ['_count', [[labels, count]]],
      ];
    });
    this.family(name, 'histogram', help, parts);
  }

  /** Samples with the same labels are summed, since a series that came twice would fail the whole scrape. */
  private family(name: string, type: string, help: string, parts: [suffix: string, readonly Sample[]][]): void {
    const sums = new Map<string, number>();
    for (const [suffix, samples] of parts) {
      for (const [labels, value] of samples) {
        const series = `${name}${suffix}${labelText(labels)}`;
        sums.set(series, (sums.get(series) ?? 0) + value);
      }
    }
    if (sums.size > 0) this.lines.push(`# HELP ${name} ${help}`, `# TYPE ${name} ${type}`);
    for (const [series, value] of sums) this.lines.push(`${series} ${value}`);
  }
}

/** As Go writes it, since a query selects a bucket by this text. */
function boundText(bound: number | undefined): string {
  if (bound === undefined) return '+Inf';
  return bound < 1e6 ? String(bound) : bound.toExponential().replace(/\+(\d)$/, '+0$1');
}

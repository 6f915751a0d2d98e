// Prometheus' text format, version 0.0.4.
import type { Labelled } from '../../base/tallies.ts';

const MAX_LABEL_CHARACTERS = 256;

function quoted(value: string): string {
  // Half of a surrogate pair is sent as U+FFFD, so it has to be summed as that.
  const text = value.slice(0, MAX_LABEL_CHARACTERS).replace(/\p{Surrogate}/gu, '\ufffd');
  return `"${text.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`;
}

/** What goes between the braces. */
export function labelText(labels: Readonly<Record<string, string>>): string {
  return Object.keys(labels)
    .sort()
    .map((name) => `${name}=${quoted(labels[name] as string)}`)
    .join(',');
}

/** As Go writes it, since a query selects a bucket by this text. */
function boundText(bound: number | undefined): string {
  if (bound === undefined) return '+Inf';
  return bound < 1e6 ? String(bound) : bound.toExponential().replace(/\+(\d)$/, '+0$1');
}

/** The series of one name. */
export class Family {
  private readonly name: string;
  private readonly head: string;
  private readonly sums = new Map<string, number>();

  constructor(name: string, type: 'counter' | 'gauge' | 'histogram', help: string) {
    this.name = name;
    this.head = `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n`;
  }

  /** Values with the same labels are summed, since a series that came twice would fail the whole scrape. */
  add(labels: string, value: number, suffix = ''): this {
    const series = labels === '' ? suffix : `${suffix}{${labels}}`;
    this.sums.set(series, (this.sums.get(series) ?? 0) + value);
    return this;
  }

  addHistograms(all: readonly Labelled[]): this {
    for (const { labels, histogram } of all) {
      if (!histogram.counts.some(Boolean)) continue;
      const text = labelText(labels);
      let count = 0;
      for (const [at, inBucket] of histogram.counts.entries()) {
        count += inBucket;
        this.add(`${text},le="${boundText(histogram.bounds[at])}"`, count, '_bucket');
      }
      this.add(text, histogram.sum, '_sum').add(text, count, '_count');
    }
    return this;
  }

  *lines(): Iterable<string> {
    if (this.sums.size > 0) yield this.head;
    for (const [series, value] of this.sums) yield `${this.name}${series} ${value}\n`;
  }
}

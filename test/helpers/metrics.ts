import { expect } from 'vitest';

/** A map from `name{labels}` to its value. It fails on a line that Prometheus would refuse. */
export function parseMetrics(text) {
  const series = new Map();
  for (const line of text.split('\n').filter((each) => each !== '' && !each.startsWith('#'))) {
    const [, name, value] = /^(\w+(?:\{(?:\w+="(?:[^"\\]|\\["\\n])*",?)+\})?) (\S+)$/.exec(line) ?? [];
    expect(name, line).toBeDefined();
    expect(series.has(name), line).toBe(false);
    series.set(name, Number(value));
  }
  return series;
}

export const get = ({ host, port }, path, options?) => fetch(`http://${host}:${port}${path}`, options);

export const scrape = async (address, path = '/metrics') => parseMetrics(await (await get(address, path)).text());

/** The sum of the series of `name` whose labels hold every one of `parts`. */
export const total = (series, name, ...parts) =>
  [...series]
    .filter(([each]) => each.split('{')[0] === name && parts.every((part) => each.includes(part)))
    .reduce((sum, [, value]) => sum + value, 0);

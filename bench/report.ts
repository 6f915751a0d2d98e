// What every benchmark shares: taking turns, medians and tables.

/** Each round starts with another name, so that neither a drift of the machine nor a place in the order favours one. */
export function* inTurn(names, rounds) {
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < names.length; turn++) yield names[(round + turn) % names.length];
  }
}

export function median(samples) {
  const sorted = samples.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** The quotient of each round that both have. The machine's speed drifts, but little within a round. */
export const pairedRatios = (above, below) =>
  above.slice(0, below.length).map((sample, round) => sample / below[round]);

export const figure = (number) => number.toFixed(number < 10 ? 2 : 1);

/** Markdown, so that it can go into the docs as it is. The first row is the heading. */
export function table(rows) {
  const widths = rows[0].map((_, column) => Math.max(3, ...rows.map((row) => row[column].length)));
  const line = (row) => `| ${row.map((cell, at) => cell[at === 0 ? 'padEnd' : 'padStart'](widths[at])).join(' | ')} |`;
  const rule = widths.map((width, at) => (at === 0 ? '' : ':').padStart(width, '-'));
  return [rows[0], rule, ...rows.slice(1)].map(line).join('\n');
}

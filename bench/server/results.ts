// Every row with its target, the samples of a run, and the tables made of them. Every figure is a cost: less is better.
import { median, table } from '../report.ts';
import { WORK } from '../workloads.ts';
import { FLOOR } from './contenders.ts';

export const BARE_NODE = 'node -e 0';
export const ANY_METHOD = '';

const CIPHERS = { 'aes-256-gcm': 'AES', 'chacha20-ietf-poly1305': 'ChaCha', '2022-blake3-aes-256-gcm': '2022' };
export const DEFAULT_METHODS = Object.keys(CIPHERS);

const cpuRows = (block, prefix, ids) =>
  ids.map((id) => [
    prefix + id,
    { block, workload: prefix + id, title: WORK[id].title, times: id === 'connections' ? 1 : 1.25 },
  ]);
const delayRow = (title) => ({ block: 'delay', workload: 'delay', title: `Added µs, ${title}`, times: 1 });

/** `times` is the least ratio to the best peer. `under` bounds winnow's own figure, and `underTimes` its multiple. */
export const ROWS = {
  ...Object.fromEntries(cpuRows('server', '', Object.keys(WORK))),
  ...Object.fromEntries(cpuRows('client', 'client-', ['down', 'up', 'down100', 'up100'])),
  idleMedian: delayRow('idle, median'),
  idleP99: delayRow('idle, 99th percentile'),
  busyMedian: delayRow('beside a download, median'),
  busyP99: delayRow('beside a download, 99th percentile'),
  idle: { block: 'memory', workload: 'idle', title: 'KiB per idle connection', times: 1, under: 8 },
  serverRest: { block: 'memory', workload: 'rest', title: 'MiB at rest, server', under: 70 },
  clientRest: { block: 'memory', workload: 'rest', title: 'MiB at rest, client', under: 55 },
  start: { block: 'startup', workload: 'start', title: 'ms until `connect` listens', underTimes: 3 },
};

const threeDigits = (number) => number.toFixed(number < 10 ? 2 : number < 100 ? 1 : 0);

/** The median, and half the range as a share of it. */
export function withSpread(samples) {
  const middle = median(samples);
  if (samples.length === 1) return threeDigits(middle);
  const spread = (Math.max(...samples) - Math.min(...samples)) / 2 / Math.abs(middle);
  return `${threeDigits(middle)} ±${(100 * spread).toFixed(0)}%`;
}

/** Rounded down, so that a miss never reads as the target. */
const ratioText = (ratio) => (Math.floor(100 * ratio) / 100).toFixed(2);

function judge({ times, under, underTimes }, cells) {
  const medians = Object.entries(cells).flatMap(([name, cell]) => (cell.failed ? [] : [[name, median(cell.samples)]]));
  const ours = Object.fromEntries(medians).winnow;
  const [peer, best] =
    medians.filter(([name]) => name !== 'winnow' && name !== FLOOR).sort((a, b) => a[1] - b[1])[0] ?? [];
  if (ours === undefined || (!peer && (times || underTimes))) return { ratio: '', verdict: 'not judged' };
  const verdict = (target, holds) => `${target}: ${holds ? 'holds' : 'MISSED'}`;
  if (underTimes)
    return {
      ratio: `${(ours / best).toFixed(2)} times`,
      verdict: verdict(`under ${underTimes}`, ours < underTimes * best),
    };
  const target = [times?.toFixed(2), under && `under ${under}`].filter(Boolean).join(', ');
  const holds = (!times || best / ours >= times) && (!under || ours < under);
  return { ratio: times ? `${ratioText(best / ours)} ${peer}` : '', verdict: verdict(target, holds) };
}

const cellText = (cell) => (!cell ? '' : cell.failed ? 'failed' : withSpread(cell.samples));

export class Results {
  /** `{row: {method: {name: {samples, failed}}}}` */
  #cells = {};
  failures = [];

  /** The `record` and `attempt` of one workload and method. A contender that fails sits out the rest of it. */
  for(workload, method) {
    const rows = Object.keys(ROWS).filter((row) => ROWS[row].workload === workload);
    const label = (name) => [workload, method, name].filter(Boolean).join(', ');
    return {
      record: (row, name, value) => {
        console.error(`${label(name)}: ${threeDigits(value)} ${ROWS[row].title}`);
        this.#cell(row, method, name).samples.push(value);
      },
      attempt: async (name, job) => {
        if (this.#cells[rows[0]]?.[method]?.[name]?.failed) return;
        try {
          await job();
        } catch (error) {
          console.error(`${label(name)} failed: ${error.message}`);
          for (const row of rows) this.#cell(row, method, name).failed = true;
          const text = `Failed: ${label(name)}: ${error.message.split('\n')[0].replace(/^\/\S*\//, '')}`;
          this.failures.push({ block: ROWS[rows[0]].block, text });
        }
      },
    };
  }

  #cell(row, method, name) {
    this.#cells[row] ??= {};
    this.#cells[row][method] ??= {};
    this.#cells[row][method][name] ??= { samples: [], failed: false };
    return this.#cells[row][method][name];
  }

  #lines(block?) {
    const rows = Object.entries(ROWS).filter(([, row]) => !block || row.block === block);
    return rows.flatMap(([id, row]) =>
      Object.entries(this.#cells[id] ?? {}).map(([method, cells]) => {
        return { row, cipher: CIPHERS[method] ?? method, cells, ...judge(row, cells) };
      }),
    );
  }

  #withFailures(rows, block?) {
    const failures = this.failures.filter((failure) => !block || failure.block === block);
    return [table(rows), ...failures.map(({ text }) => text)].join('\n\n');
  }

  fullTable(block, order) {
    const lines = this.#lines(block);
    const names = [...order, BARE_NODE].filter((name) => lines.some(({ cells }) => cells[name]));
    const rows = lines.map(({ row, cipher, cells, ratio, verdict }) => {
      return [row.title, cipher, ...names.map((name) => cellText(cells[name])), ratio, verdict];
    });
    return this.#withFailures([['Work', 'Cipher', ...names, 'Ratio', 'Target'], ...rows], block);
  }

  shortTable() {
    const rows = this.#lines().map(({ row, cipher, cells, ratio, verdict }) => [
      row.title,
      cipher,
      cellText(cells.winnow),
      ratio,
      verdict,
    ]);
    return this.#withFailures([['Work', 'Cipher', 'winnow', 'Ratio', 'Target'], ...rows]);
  }
}

// Every row with its target, the samples of a run, and the tables made of them. Every figure is a cost: less is better.
import { median, pairedRatios, table } from '../report.ts';
import { WORK } from '../workloads.ts';
import { BARE_NODE, CIPHER, COPY, COPY_JS, FLOORS } from './floors.ts';

export const ANY_METHOD = '';

/** A peer that costs this many times another, after this many rounds, cannot be the best. */
const FAR_BEHIND = { times: 1.4, rounds: 2 };

const CIPHERS = { 'aes-256-gcm': 'AES', 'chacha20-ietf-poly1305': 'ChaCha', '2022-blake3-aes-256-gcm': '2022' };
export const DEFAULT_METHODS = Object.keys(CIPHERS);

const cpuRows = (block, prefix, ids) =>
  ids.map((id) => [
    prefix + id,
    {
      block,
      workload: prefix + id,
      title: WORK[id].title,
      times: id === 'connections' ? 1 : 1.25,
      floors: [COPY, CIPHER],
    },
  ]);
const delayRow = (title) => ({
  block: 'delay',
  workload: 'delay',
  title: `Added µs, ${title}`,
  times: 1,
  floors: [COPY],
});

/**
 * `times` is the least ratio to the best peer. `under` bounds winnow's own figure, and `underTimes` its multiple of a
 * bare Node.js's. `floors` add up to the cost that no server avoids.
 */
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

/** The ends of the middle half. */
function quartiles(samples) {
  const [sorted, quarter] = [samples.toSorted((a, b) => a - b), samples.length >> 2];
  return { low: sorted[quarter], high: sorted.at(-1 - quarter) };
}

function spreadText(samples) {
  if (samples.length === 1) return '';
  const { low, high } = quartiles(samples);
  const spread = (high - low) / 2 / Math.abs(median(samples));
  return ` ±${(100 * spread).toFixed(0)}%`;
}

export const withSpread = (samples) => threeDigits(median(samples)) + spreadText(samples);

/** Rounded down, so that a miss never reads as the target. */
const ratioText = (ratios) => (Math.floor(100 * median(ratios)) / 100).toFixed(2) + spreadText(ratios);

const isPeer = (name) => name !== 'winnow' && !FLOORS.includes(name);

/** `{name: samples}` of those that have not failed. */
const samplesOf = (cells) =>
  Object.fromEntries(Object.entries(cells).flatMap(([name, { failed, samples }]) => (failed ? [] : [[name, samples]])));

/** Among the peers that ran every round, the one against which winnow does worst. */
function bestPeer(samples) {
  const peers = Object.keys(samples).filter(isPeer);
  const rounds = Math.max(...peers.map((name) => samples[name].length));
  const ratio = (name) => median(pairedRatios(samples[name], samples.winnow));
  return peers.filter((name) => samples[name].length === rounds).sort((a, b) => ratio(a) - ratio(b))[0];
}

const verdict = (target, holds) => `${target}: ${holds ? 'holds' : 'MISSED'}`;

function judgeAgainstPeers({ times, under, floors }, samples) {
  const peer = bestPeer(samples);
  if (!peer) return {};
  const ratios = pairedRatios(samples[peer], samples.winnow);
  const holds = median(ratios) >= times && (!under || median(samples.winnow) < under);
  const target = times.toFixed(2) + (under ? `, under ${under}` : '');
  const judged = { Ratio: `${ratioText(ratios)} ${peer}`, Target: verdict(target, holds) };
  if (!floors?.every((name) => samples[name])) return judged;
  const over = (names) => {
    const floor = samples[names[0]].map((_, round) => names.reduce((sum, name) => sum + samples[name][round], 0));
    return pairedRatios(samples[peer], floor);
  };
  const ceilings = over(floors);
  if (samples[COPY_JS]) judged['In JS'] = ratioText(over(floors.map((name) => (name === COPY ? COPY_JS : name))));
  // Without the cipher's cost, a ceiling under the target is only noise. So is one whose spread reaches the target.
  const reason = !holds && floors.includes(CIPHER) && quartiles(ceilings).high < times ? ', above the ceiling' : '';
  return { ...judged, Ceiling: ratioText(ceilings), Target: judged.Target + reason };
}

/** The last cells of a line, by their headings. */
function judge(row, samples) {
  if (!samples.winnow) return {};
  if (row.times) return judgeAgainstPeers(row, samples);
  if (row.under) return { Target: verdict(`under ${row.under}`, median(samples.winnow) < row.under) };
  if (!samples[BARE_NODE]) return {};
  const multiples = pairedRatios(samples.winnow, samples[BARE_NODE]);
  const Target = verdict(`under ${row.underTimes}`, median(multiples) < row.underTimes);
  return { Ratio: `${withSpread(multiples)} times`, Target };
}

function isFarBehind(name, samples) {
  if (!isPeer(name) || !(samples[name]?.length >= FAR_BEHIND.rounds)) return false;
  const rivals = Object.keys(samples).filter(isPeer);
  return rivals.some((rival) => median(pairedRatios(samples[name], samples[rival])) > FAR_BEHIND.times);
}

const cellText = (cell) => (cell.failed ? 'failed' : withSpread(cell.samples));

export class Results {
  /** `{row: {method: {name: {samples, failed}}}}` */
  #cells = {};
  failures = [];

  /** The `record`, `attempt` and `sitsOut` of one workload and method. A contender that fails sits out the rest of it. */
  for(workload, method) {
    const rows = Object.keys(ROWS).filter((row) => ROWS[row].workload === workload);
    const label = (name) => [workload, method, name].filter(Boolean).join(', ');
    return {
      record: (row, name, value) => {
        console.error(`${label(name)}: ${threeDigits(value)} ${ROWS[row].title}`);
        this.#cell(row, method, name).samples.push(value);
      },
      sitsOut: (name) => isFarBehind(name, samplesOf(this.#cells[rows[0]]?.[method] ?? {})),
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

  /** A column for each of `names` and each floor that was measured. Without a `block`, it has the rows of all. */
  table(names, block?) {
    const isShown = (each) => !block || each.block === block;
    const lines = Object.entries(ROWS).flatMap(([id, row]) =>
      Object.entries(isShown(row) ? (this.#cells[id] ?? {}) : {}).map(([method, cells]) => ({
        Work: row.title,
        Cipher: CIPHERS[method] ?? method,
        ...Object.fromEntries(Object.entries(cells).map(([name, cell]) => [name, cellText(cell)])),
        Target: 'not judged',
        ...judge(row, samplesOf(cells)),
      })),
    );
    const headings = [
      ...new Set(['Work', 'Cipher', ...names, ...FLOORS, 'Ratio', 'Ceiling', 'In JS', 'Target']),
    ].filter((heading) => lines.some((line) => line[heading]));
    const rows = lines.map((line) => headings.map((heading) => line[heading] ?? ''));
    return [table([headings, ...rows]), ...this.failures.filter(isShown).map(({ text }) => text)].join('\n\n');
  }
}

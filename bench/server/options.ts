// The command line of `npm run bench`.
import { Command, InvalidArgumentError, Option } from 'commander';
import { METHODS } from '../../test/peers/shadowsocks.ts';
import { PEERS, VARIANTS } from './contenders.ts';
import { CIPHER, COPY, COPY_JS } from './floors.ts';
import { DEFAULT_METHODS, ROWS } from './results.ts';

const unique = (items) => [...new Set(items)];
const rows = Object.values(ROWS);
const workloadsOf = (name) => rows.filter((row) => [row.block, row.workload].includes(name)).map((row) => row.workload);

const BLOCKS = unique(rows.map((row) => row.block));
const WORKLOADS = unique(rows.map((row) => row.workload));
const FULL = { servers: ['winnow', ...Object.keys(PEERS), COPY, COPY_JS, CIPHER], workloads: WORKLOADS, rounds: 9 };
const SHORT = {
  servers: ['winnow', 'rust', 'libev', COPY, CIPHER],
  workloads: ['down', 'up', 'connections', 'udp', 'rest', 'start'],
  rounds: 7,
};

const listOf = (choices) => (text) => {
  const items = unique(text.split(','));
  if (items.every((item) => choices.includes(item))) return items;
  throw new InvalidArgumentError(`Choose among ${unique(choices).join(', ')}.`);
};

export function positive(text) {
  if (Number.isFinite(Number(text)) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('It must be a number above 0.');
}

export function count(text) {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number above 0.');
}

/** `short` names the block of a run under another Node.js or data path. `blocks` are the tables to print. */
export function readOptions() {
  const program = new Command('npm run bench --')
    .option('--servers <list>', 'which contenders', listOf([...FULL.servers, ...Object.keys(VARIANTS)]))
    .option('--methods <list>', 'which methods', listOf(METHODS.rust))
    .option('--workloads <list>', 'which loads, or whole tables', listOf([...BLOCKS, ...WORKLOADS]))
    .option('--rounds <count>', 'samples of each figure', count)
    .option('--scale <factor>', 'makes each sample longer or shorter', positive, 1)
    .addOption(new Option('--quick', 'one round, for tuning').implies({ rounds: 1 }))
    .addOption(new Option('--node <path>', 'a short run with winnow under this Node.js').conflicts('portable'))
    .option('--portable', 'a short run on the portable data path')
    .option('--node-flag <flag...>', "for winnow's Node.js, as in --node-flag=--cpu-prof")
    .addOption(
      new Option('--write', 'puts the tables into docs/performance.md').conflicts(['servers', 'methods', 'nodeFlag']),
    )
    .addHelpText('after', '\nExample: npm run bench -- --servers winnow,libev --methods aes-256-gcm --workloads udp')
    .parse();
  const given = program.opts();
  const short = given.node ? 'node' : given.portable ? 'portable' : undefined;
  const options = { ...(short ? SHORT : FULL), methods: DEFAULT_METHODS, ...given };
  const workloads = WORKLOADS.filter((each) => options.workloads.flatMap(workloadsOf).includes(each));
  const blocks = BLOCKS.filter((block) => workloadsOf(block).some((each) => workloads.includes(each)));
  const whole = short ? !given.workloads : blocks.flatMap(workloadsOf).every((each) => workloads.includes(each));
  if (given.write && !whole) {
    program.error(
      `error: --write replaces whole tables: ${short ? 'leave out --workloads' : `choose among ${BLOCKS.join(', ')}`}`,
    );
  }
  return { ...options, workloads, blocks, short, refuse: (reason) => program.error(`error: ${reason}`) };
}

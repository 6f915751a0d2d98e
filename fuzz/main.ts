// npm run fuzz. docs/fuzzing.md describes it.
import './chance.ts';
import { randomUUID } from 'node:crypto';
import { mkdirSync, readFileSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { campaign, runCase } from './campaign.ts';
import { nativeTargets } from './native.ts';
import { configTargets } from './targets/configs.ts';
import { conversationTargets } from './targets/conversations.ts';
import { fileTargets } from './targets/files.ts';
import { inboundTargets } from './targets/inbounds.ts';
import { messageTargets } from './targets/messages.ts';
import { primitiveTargets } from './targets/primitives.ts';
import { textTargets } from './targets/texts.ts';

const USAGE =
  'npm run fuzz -- [--time SECONDS | --short] [--seed NUMBER] [--target PREFIX]... [--list] [--replay FILE]';
const TARGETS = [
  ...[...messageTargets, ...inboundTargets, ...conversationTargets, ...primitiveTargets],
  ...[...textTargets, ...configTargets, ...fileTargets, ...nativeTargets],
];
const findingsFolder = 'fuzz/findings';

async function replay(path: string): Promise<boolean> {
  const target = TARGETS.find(({ name }) => basename(path).startsWith(`${name}.`));
  if (!target) throw new Error(`the name of ${path} starts with that of no target`);
  if (target.campaign) {
    const { findings } = target.campaign({ replay: resolve(path) });
    console.log(findings.join('\n') || 'no finding');
    return findings.length === 0;
  }
  if (typeof target.seeds === 'function') await target.seeds();
  console.log((await runCase(target, readFileSync(path), basename(path))) ? 'accepted' : 'refused');
  return true;
}

async function main(): Promise<boolean> {
  const [text, flag] = [{ type: 'string' }, { type: 'boolean' }] as const;
  const options = {
    time: text,
    seed: text,
    target: { ...text, multiple: true },
    replay: text,
    short: flag,
    list: flag,
  };
  const { values } = parseArgs({ options });
  if (values.replay) return replay(values.replay);

  const unknown = values.target?.find((prefix) => !TARGETS.some(({ name }) => name.startsWith(prefix)));
  if (unknown !== undefined) throw new Error(`no target starts with "${unknown}": --list names them`);
  const chosen = TARGETS.filter(({ name }) => values.target?.some((prefix) => name.startsWith(prefix)) ?? true);
  if (values.list) {
    console.log(chosen.map(({ name }) => name).join('\n'));
    return true;
  }
  const seed = Number(values.seed ?? (values.short ? 1 : 1 + Number.parseInt(randomUUID().slice(0, 7), 16)));
  const time = values.short ? 0 : Number(values.time ?? 1800);
  if (!(Number.isInteger(seed) && seed > 0 && time >= 0)) throw new Error(USAGE);

  // The C core is one target with many functions.
  const shareOf = ({ name }) => (name === 'native-calls' ? 20 : 1);
  const shares = chosen.reduce((sum, target) => sum + shareOf(target), 0);
  const row = (name, ...cells) => console.log(name.padEnd(36) + cells.map((cell) => `${cell}`.padStart(12)).join(''));
  const total = { runs: 0, accepted: 0, findings: 0 };
  mkdirSync(findingsFolder, { recursive: true });
  row(`seed ${seed}`, 'cases', 'accepted', 'slowest ms', 'seconds');
  for (const target of chosen) {
    const start = performance.now();
    const terms = { seed, seconds: (time * shareOf(target)) / shares, findingsFolder };
    const { runs, accepted, slowestMs, findings } = await (target.campaign?.(terms) ?? campaign(target, terms));
    if (accepted === 0 && findings.length === 0) findings.push('no input was accepted, so nothing has been tried');
    row(target.name, runs, accepted, slowestMs?.toFixed() ?? '', ((performance.now() - start) / 1000).toFixed(1));
    for (const finding of findings) console.log(`FINDING in ${target.name}: ${finding}\n`);
    total.runs += runs;
    total.accepted += accepted;
    total.findings += findings.length;
  }
  row(`${chosen.length} targets, ${total.findings} findings`, total.runs, total.accepted);
  return total.findings === 0;
}

const isClean = await main().catch((error) => console.error(error));
process.stdout.write('', () => process.exit(isClean ? 0 : 1));

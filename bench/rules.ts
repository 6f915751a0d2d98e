// What large rule sets cost to load, and for each decision. Nothing here touches the network.
import { Counters } from '../src/base/counters.ts';
import { NO_NAMES } from '../src/net/resolver.ts';
import { createList } from '../src/routing/rules/lists.ts';
import { createRuleSet } from '../src/routing/rules/rule-set.ts';
import { figure, median, table } from './report.ts';

const ENTRIES = 100_000;
const PATTERNS = 5000;
const QUESTIONS = 200_000;
const ROUNDS = 5;

/** A different 32-bit number for each `i`, in no order. */
const scrambled = (i) => Math.imul(i + 1, 0x9e3779b1) >>> 0;
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const word = (i) => scrambled(i).toString(36);
const domain = (i) => `${word(i)}.${['com', 'net', 'org', 'co.uk'][i % 4]}`;

/** One in four is IPv6. */
function address(i) {
  const bits = scrambled(i);
  if (i % 4 === 0) return `2a0${i % 9}:${(bits >>> 16).toString(16)}:${(bits & 0xffff).toString(16)}::1`;
  return `${bits >>> 24}.${(bits >>> 16) & 255}.${(bits >>> 8) & 255}.${bits & 255}`;
}

const domains = times(ENTRIES, domain);
const networks = times(ENTRIES, (i) => `${address(i)}/${i % 4 === 0 ? 48 : 24}`);
const file = Buffer.from([...domains, ...networks].join('\n'));
const context = { log: console, counters: new Counters(), readFile: () => file, lists: new Map() };
const usingA = (...rules) => rules.map((rule) => ({ ...rule, use: 'a' }));

async function fromList() {
  const lists = new Map([['big', await createList('big', { file: 'big.txt' }, context)]]);
  return createRuleSet(usingA({ list: ['big'] }), { ...context, lists });
}

function fromPatterns(pattern) {
  const domainPattern = times(PATTERNS, (i) => pattern(domain(i).replaceAll('.', '\\.')));
  return () => createRuleSet(usingA({ domainPattern }), context);
}

const CASES = {
  '100,000 domains and 100,000 networks, in rules': {
    load: () => createRuleSet(usingA({ domain: domains }, { cidr: networks }), context),
    count: ENTRIES,
  },
  'The same in a list': { load: fromList, count: ENTRIES },
  '5,000 patterns that spell out a name': { load: fromPatterns((name) => `(^|\\.)${name}$`), count: PATTERNS },
  '5,000 other patterns': { load: fromPatterns((name) => `^cdn[0-9]+\\.${name}$`), count: PATTERNS },
};

/** Microseconds. Half of the targets are made from entries. Each is a new string, as it would be off the wire. */
function decisionTime(set, count, hostOf) {
  const questions = times(QUESTIONS, (i) => {
    const host = Buffer.from(hostOf(scrambled(i) % (2 * count))).toString('latin1');
    return { target: { host, port: 443 }, network: 'tcp', inbound: 'in', key: undefined, source: '127.0.0.1' };
  });
  let matches = 0;
  const start = performance.now();
  for (const question of questions) if (set.match(question, NO_NAMES)) matches++;
  const time = (1000 * (performance.now() - start)) / QUESTIONS;
  if (Math.abs(matches / QUESTIONS - 0.5) > 0.02) throw new Error(`${matches} of ${QUESTIONS} targets matched`);
  return time;
}

const rows = [['Rules', 'First load, ms', 'Reload, ms', 'A name, µs', 'An address, µs']];
for (const [title, { load, count }] of Object.entries(CASES)) {
  const [loads, names, addresses] = [[], [], []];
  for (let round = 0; round < ROUNDS; round++) {
    const start = performance.now();
    const set = await load();
    loads.push(performance.now() - start);
    names.push(decisionTime(set, count, (i) => `cdn7.${domain(i)}`));
    if (count === ENTRIES) addresses.push(decisionTime(set, count, address));
  }
  const decisions = [names, addresses].map((samples) => (samples.length > 0 ? figure(median(samples)) : ''));
  rows.push([title, loads[0].toFixed(0), median(loads.slice(1)).toFixed(0), ...decisions]);
}
console.log(table(rows));

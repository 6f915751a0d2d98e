// What an operator waits for on a large server: a real `serve` with 10,000 keys, each used on every day of a year.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, statSync } from 'node:fs';
import { Agent, request } from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { json } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { draftKey } from '../src/operator/keys.ts';
import { dayOf } from '../src/operator/model.ts';
import { History } from '../src/operator/store/history.ts';
import { openStore } from '../src/operator/store/open.ts';
import { DESKTOP, launchChromium } from '../test/peers/chromium.ts';
import { requireNamespace } from '../test/peers/process.ts';
import { figure, median, table } from './report.ts';

const WINNOW = [fileURLToPath(new URL('../bin/winnow.js', import.meta.url))];
const KEYS = 10_000;
const DAYS = 365;
const ADDITIONS = 100;
const ROUNDS = 7;
const LIMITS = [undefined, { period: 'rolling' }, { period: 'total' }, { period: 'monthly', day: 15 }];
/** Each page, and what shows that its data is drawn. */
const PAGES = {
  overview: () => document.querySelectorAll('canvas').length >= 2,
  keys: () => document.querySelector('tbody tr'),
};

const rows = [['What', 'Median, ms', 'Slowest, ms', 'Target, ms']];

/** `work` may return the time itself. The target is for the median. */
async function measure(what, rounds, work, target?) {
  const samples = [];
  for (let round = 0; round < rounds; round++) {
    const start = performance.now();
    const own = await work(round);
    samples.push(typeof own === 'number' ? own : performance.now() - start);
  }
  if (median(samples) >= target) process.exitCode = 1;
  rows.push([what, figure(median(samples)), figure(Math.max(...samples)), String(target ?? '')]);
}

async function fill(folder) {
  const store = await openStore({ folder, log: console });
  const [empty, today, usage] = [await store.dump(), dayOf(Date.now()), new History()];
  const keys = Array.from({ length: KEYS }, (_, at) => {
    const limit = LIMITS[at % LIMITS.length];
    const days = new Float64Array(3 * DAYS);
    for (let day = 0; day < DAYS; day++) {
      const bytes = Math.imul(at * DAYS + day + 1, 0x9e3779b1) >>> 3;
      days.set([today - DAYS + 1 + day, bytes >>> 4, bytes], 3 * day);
    }
    usage.byKey.set(String(at), days);
    const terms = { id: String(at), name: `Key ${at}`, dataLimit: limit && { ...limit, bytes: 1e12 } };
    return draftKey(empty.settings, terms);
  });
  await store.load({ ...empty, keys, nextKeyId: KEYS, usage });
  const month = async () => (await store.usageByKey(today - 29)).size === KEYS || Promise.reject(new Error('no usage'));
  await measure("In the store: every key's last 30 days", ROUNDS, month);
  await store.close();
}

async function measureApi(apiUrl) {
  // The server is our own child, on loopback.
  const agent = new Agent({ keepAlive: true, rejectUnauthorized: false });
  async function call(method, path, body?) {
    const headers = { 'content-type': 'application/json' };
    const [reply] = await once(
      request(apiUrl + path, { method, agent, headers }).end(JSON.stringify(body)),
      'response',
    );
    if (reply.statusCode >= 300) throw new Error(`${method} ${path} gave ${reply.statusCode}`);
    return json(reply);
  }
  await measure(
    'Add a key, until it is served',
    ADDITIONS,
    (at) => call('POST', '/api/keys', { name: `New ${at}` }),
    50,
  );
  await measure('Search the keys', ROUNDS, () => call('GET', '/api/keys?search=key%2099'));
  await measure("A year of the server's usage", ROUNDS, () => call('GET', `/api/usage?days=${DAYS}`));
  await measure("Outline's list of all keys", ROUNDS, () => call('GET', '/access-keys'));
  await measure("Outline's usage of all keys", ROUNDS, () => call('GET', '/metrics/transfer'));
  agent.destroy();
}

async function measurePanel(panelUrl) {
  const browser = await launchChromium();
  async function open(name) {
    // With an empty cache and no connection.
    const page = await browser.newPage({ ...DESKTOP, ignoreHTTPSErrors: true });
    const start = performance.now();
    await page.goto(`${panelUrl}#${name}`, { waitUntil: 'commit' });
    await page.waitForFunction(PAGES[name]);
    const time = performance.now() - start;
    await page.close();
    return time;
  }
  try {
    for (const name of Object.keys(PAGES))
      await measure(`Open the panel at its ${name}`, ROUNDS, () => open(name), 1000);
  } finally {
    await browser.close();
  }
}

requireNamespace();
const work = mkdtempSync(join(tmpdir(), 'winnow-bench-'));
const [data, backup] = [join(work, 'data'), join(work, 'backup')];
const winnow = (...words) => promisify(execFile)(process.execPath, [...WINNOW, ...words]);
const mebibytes = (bytes) => `${figure(bytes / 2 ** 20)} MiB`;
let server = null;
try {
  await fill(data);
  let urls = null;
  await measure('Start the server', 1, async () => {
    const flags = ['--json', '--data', data, '--listen', '127.0.0.1:0', '--log-level', 'warn'];
    server = spawn(process.execPath, [...WINNOW, 'serve', '--workers', '1', ...flags], {
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    const { value } = await createInterface({ input: server.stdout })[Symbol.asyncIterator]().next();
    if (!value) throw new Error('the server did not start');
    urls = JSON.parse(value);
  });
  await measurePanel(urls.panelUrl);
  await measureApi(urls.apiUrl);
  await measure('winnow backup, while it runs', 1, () => winnow('backup', backup, '--data', data));
  await measure('winnow restore', 1, () => winnow('restore', backup, '--data', join(work, 'restored')));
  const peak = 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.pid}/status`, 'utf8'))[1]);
  const [stored, saved] = [join(data, 'winnow.db'), backup].map((path) => mebibytes(statSync(path).size));
  console.log(`${table(rows)}\n\nStore ${stored}, backup ${saved}, the server's peak memory ${mebibytes(peak)}.`);
} finally {
  if (server?.kill('SIGKILL')) await once(server, 'close');
  rmSync(work, { recursive: true, force: true });
}

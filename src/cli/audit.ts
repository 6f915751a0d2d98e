import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { type Command, Option } from 'commander';
import type { Progress } from '../audit/findings.ts';
import type { Report } from '../audit/report.ts';
import { codeOf, UsageError } from '../base/errors.ts';
import { escapeControls } from '../base/terminal.ts';
import { parseDuration } from '../base/units.ts';
import { examples } from './help.ts';
import { flag } from './input.ts';

const SHAPES = ['pad', 'constant:16mbit', 'adaptive'];
const MAX_SHAPES = 8;
const VISITS = { least: 2, quick: 6, usual: 20, most: 200 };
const WINDOW_MS = { least: 100, loopback: 800, captures: 5000, most: 600_000 };

interface AuditFlags {
  shape?: string[];
  visits?: string;
  quick?: boolean;
  window?: string;
  tls?: boolean;
  websocket?: boolean;
  captures?: string;
  json?: boolean;
  html?: string;
}

function parseVisits(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= VISITS.least && Number(text) <= VISITS.most) return Number(text);
  throw new UsageError(`it has to be a whole number from ${VISITS.least} to ${VISITS.most}`);
}

function parseWindow(text: string): number {
  const ms = parseDuration(text);
  if (ms >= WINDOW_MS.least && ms <= WINDOW_MS.most) return ms;
  throw new UsageError('it has to be from 100ms to 10m');
}

/** Asked beforehand, so that minutes of work are not lost to a typing error. */
function requireWritable(path: string): void {
  if (path === '' || statSync(path, { throwIfNoEntry: false })?.isDirectory()) throw new UsageError('name a file');
  try {
    accessSync(existsSync(path) ? path : dirname(path), constants.W_OK);
  } catch (error) {
    throw new UsageError(`cannot write ${path}: ${codeOf(error) === 'ENOENT' ? 'no such folder' : codeOf(error)}`);
  }
}

const clearProgress = (): unknown => process.stderr.isTTY && process.stderr.write('\r\x1b[K');

/** A terminal has one line that is rewritten. Anything else gets a line for each tenth. */
function showProgress(): Progress {
  const step = process.stderr.isTTY ? 1 : 10;
  let last = '';
  return (stage, done, total) => {
    const line = total > 1 ? `${stage}: ${Math.floor((100 * done) / total / step) * step}%` : stage;
    if (line === last) return;
    last = line;
    clearProgress();
    process.stderr.write(process.stderr.isTTY ? line : `${line}\n`);
  };
}

function warn(warning: string): void {
  clearProgress();
  process.stderr.write(`winnow: ${escapeControls(warning)}\n`);
}

async function measure(flags: AuditFlags): Promise<Report> {
  const windowMs = flag('--window', flags.window, parseWindow);
  if (flags.captures !== undefined) {
    const { auditCaptures } = await import('../audit/captures.ts');
    return auditCaptures(flags.captures, windowMs ?? WINDOW_MS.captures, showProgress(), warn);
  }
  const visits = flag('--visits', flags.visits, parseVisits) ?? (flags.quick ? VISITS.quick : VISITS.usual);
  const names = [...new Set(flags.shape ?? SHAPES)];
  if (names.length > MAX_SHAPES) throw new UsageError(`--shape: at most ${MAX_SHAPES} can run side by side`);
  const [{ auditOnLoopback }, { loadShape }, { readBounded }] = await Promise.all([
    import('../audit/loopback.ts'),
    import('../engine/sessions.ts'),
    import('../engine/parts.ts'),
  ]);
  const subjects = await Promise.all(names.map(async (name) => ({ name, shape: await loadShape(name, readBounded) })));
  const [plain, secure] = flags.websocket ? (['ws', 'wss'] as const) : (['tcp', 'tls'] as const);
  const carrier = flags.tls ? secure : plain;
  return auditOnLoopback({ subjects, visits, windowMs: windowMs ?? WINDOW_MS.loopback, carrier }, showProgress());
}

async function audit(flags: AuditFlags): Promise<void> {
  flag('--html', flags.html, requireWritable);
  const report = await measure(flags).finally(clearProgress);
  const { renderText } = await import('../audit/text.ts');
  process.stdout.write(flags.json ? `${JSON.stringify(report)}\n` : renderText(report));
  if (flags.html !== undefined) {
    const { renderHtml } = await import('../audit/html/page.ts');
    await writeFile(flags.html, renderHtml(report));
  }
  if (!report.valid)
    throw new Error('invalid, since the control did not score above 90%: try more visits, or a quieter machine');
}

export function addAudit(program: Command): void {
  program
    .command('audit')
    .description('measure what an observer learns of your browsing, with no shape and with each shape')
    .option(
      '--shape <shape>',
      `a shape or a profile; may be repeated (default: ${SHAPES.join(', ')})`,
      (shape, earlier: string[] = []) => [...earlier, shape],
    )
    .option('--visits <count>', `to each page, for each shape (default: ${VISITS.usual})`)
    .addOption(new Option('--quick', `only ${VISITS.quick} visits, with wider intervals`).conflicts('visits'))
    .option('--window <time>', 'how long each visit is watched (default: 800ms, or 5s for captures)')
    .option('--tls', 'put the tunnels in the TLS carrier, where the event loop paces them')
    .option('--websocket', 'put them in the WebSocket carrier, likewise; with --tls, in both')
    .addOption(
      new Option('--captures <folder>', 'read FOLDER/SHAPE/PAGE/VISIT.pcap instead of browsing').conflicts([
        'shape',
        'visits',
        'quick',
        'tls',
        'websocket',
      ]),
    )
    .option('--json', 'print the report as JSON')
    .option('--html <file>', 'also write it as one page, with plots')
    .addHelpText('after', examples('winnow audit --html audit.html', 'winnow audit --quick --shape constant:4mbit'))
    .action(audit);
}

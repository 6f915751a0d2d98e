// The audit of labelled captures: FOLDER/SHAPE/PAGE/VISIT.pcap, where the shape `none` is the control.
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { UsageError } from '../base/errors.ts';
import { whyUnreadable } from '../base/files.ts';
import { checkFirstFlights } from './exemptions.ts';
import { CONTROL, examine, isSoundControl, LIMITS, MAX_PACKETS, type Progress } from './findings.ts';
import { readCapture } from './pcap.ts';
import type { Report, ShapeResult, Trace } from './report.ts';

const MAX_ENTRIES = 1000;
const IS_CAPTURE = /\.(pcap|pcapng|cap)(\.gz)?$/i;
const LAYOUT = 'the layout is FOLDER/SHAPE/PAGE/VISIT.pcap';

function list(folder: string, wanted: (path: string) => boolean): string[] {
  let names: string[];
  try {
    names = readdirSync(folder).filter((name) => !name.startsWith('.') && wanted(join(folder, name)));
  } catch (error) {
    throw new UsageError(`cannot read ${folder}: ${whyUnreadable(error)}`);
  }
  if (names.length > MAX_ENTRIES) throw new UsageError(`${folder} holds over ${MAX_ENTRIES} entries`);
  return names.sort();
}

const foldersIn = (folder: string): string[] =>
  list(folder, (path) => Boolean(statSync(path, { throwIfNoEntry: false })?.isDirectory()));

function visitsTo(folder: string): string[] {
  const names = list(folder, (path) => IS_CAPTURE.test(path));
  if (names.length < 2) throw new UsageError(`${folder} needs two captures or more, to train on and to test`);
  return names.map((name) => join(folder, name));
}

function survey(folder: string): { pages: string[]; shapes: { name: string; visits: string[][] }[] } {
  const names = foldersIn(folder);
  if (!names.includes(CONTROL)) {
    throw new UsageError(`${folder} needs a folder "${CONTROL}" of unshaped visits, as the control: ${LAYOUT}`);
  }
  const pages = foldersIn(join(folder, CONTROL));
  if (pages.length < 2) throw new UsageError(`${join(folder, CONTROL)} needs two pages or more: ${LAYOUT}`);
  const shapes = [CONTROL, ...names.filter((name) => name !== CONTROL)].map((name) => {
    if (foldersIn(join(folder, name)).join('/') !== pages.join('/')) {
      throw new UsageError(`${join(folder, name)} has to hold the same pages as "${CONTROL}"`);
    }
    return { name, visits: pages.map((page) => visitsTo(join(folder, name, page))) };
  });
  return { pages, shapes };
}

export async function auditCaptures(
  folder: string,
  windowMs: number,
  progress: Progress,
  warn: (warning: string) => void,
): Promise<Report> {
  const { pages, shapes } = survey(folder);
  // With unequal numbers, guessing the commonest page would pass for a sound control.
  const visitsPerPage = Math.min(...shapes.flatMap(({ visits }) => visits.map((files) => files.length)));
  const total = shapes.length * pages.length * visitsPerPage;
  const unused = shapes.flatMap(({ visits }) => visits.flat()).length - total;
  if (unused > 0) warn(`each page gets ${visitsPerPage} visits, like the one with the fewest: ${unused} left out`);
  const firstFlights: Buffer[] = [];
  const results: ShapeResult[] = [];
  for (const { name, visits } of shapes) {
    const traces: Trace[] = [];
    let count = 0;
    for (const [page, files] of visits.entries()) {
      for (const file of files.slice(0, visitsPerPage)) {
        progress('reading', results.length * pages.length * visitsPerPage + traces.length, total);
        const capture = await readCapture(file);
        capture.warnings.forEach(warn);
        firstFlights.push(...capture.firstFlights.slice(0, Math.max(0, 100 * MAX_ENTRIES - firstFlights.length)));
        const packets = capture.packets.filter(({ time }) => time < windowMs);
        count += packets.length;
        if (count > MAX_PACKETS) throw new UsageError(`${name} has over ${MAX_PACKETS} packets: use a shorter window`);
        traces.push({ label: pages[page] as string, packets });
      }
    }
    results.push(examine(name, traces, windowMs));
  }
  return {
    source: 'captures',
    date: new Date().toISOString(),
    pages,
    visitsPerPage,
    windowMs,
    valid: isSoundControl(results[0] as ShapeResult),
    shapes: results,
    ...(firstFlights.length > 0 && { firstFlights: checkFirstFlights(firstFlights) }),
    limits: [
      ...LIMITS,
      'Whatever else differed between the pages counts as a leak: other traffic, the time of day, a capture cut short.',
      'Captures do not show cost, an inner handshake or how the server meets probes.',
    ],
  };
}

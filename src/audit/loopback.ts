// The audit of winnow's own client and server: it browses through a tunnel for each shape, then examines the recordings.
import { UsageError } from '../base/errors.ts';
import { dataPath } from '../net/core.ts';
import { DEFAULT_METHOD } from '../protocols/shadowsocks/methods.ts';
import { meanSize, type Shape, topRate } from '../shaping/shape.ts';
import { checkFirstFlights } from './exemptions.ts';
import { bytesOf, median, sum } from './features.ts';
import { CONTROL, examine, isSoundControl, LIMITS, leakOf, MAX_PACKETS, type Progress } from './findings.ts';
import { Lab, type Subject, type Tunnel } from './lab.ts';
import { packetsOf, windowOf } from './packets.ts';
import { probeServer } from './probes.ts';
import { type Recording, ROUND_TRIP_MS } from './recorder.ts';
import type { AuditedCarrier, Report, ShapeResult, Trace } from './report.ts';
import { score } from './score.ts';
import { type Pace, schedule, tracesOf, type Visit, visitAll } from './visits.ts';
import { OPENINGS, PAGES, planOpening, planVisit } from './workload.ts';

const OPENING_WINDOW_MS = 300;
/** For each visit to a page, so many connections with TLS and as many without. */
const OPENINGS_PER_VISIT = 2;
const MOST_REST_MS = 5000;
const MOST_TUNNELS_A_SHAPE = 4;

export interface Settings {
  /** Without the control. */
  readonly subjects: readonly Required<Subject>[];
  readonly visits: number;
  readonly windowMs: number;
  readonly carrier: AuditedCarrier;
}

/** What went through one tunnel. */
interface Run {
  readonly tunnel: Tunnel;
  readonly pages: readonly Visit[];
  readonly openings: readonly Visit[];
  readonly recording: Recording;
}

/**
 * `adaptive` has to come down its ladder, or one visit would cover for the next. When it does is a leak too, so it
 * is watched for that much longer.
 */
function restFor(shape: Shape | undefined): number {
  if (shape?.mode !== 'adaptive') return 0;
  const rungs = Math.max(shape.up.rates.length, shape.down.rates.length);
  return Math.min((shape.holdEpochs + rungs) * shape.epochMs, MOST_REST_MS);
}

function requireRoom({ subjects, visits, windowMs }: Settings): void {
  const seconds =
    (visits * (PAGES.length * windowMs + OPENINGS.length * OPENINGS_PER_VISIT * OPENING_WINDOW_MS)) / 1000;
  for (const { name, shape } of subjects) {
    if (seconds * sum([shape.up, shape.down].map((way) => topRate(way) / meanSize(way))) <= MAX_PACKETS) continue;
    throw new UsageError(`${name} would send over ${MAX_PACKETS} packets: ask for fewer visits, or a shorter window`);
  }
}

async function browse(subjects: readonly Subject[], settings: Settings, progress: Progress): Promise<Run[][]> {
  const { visits, windowMs, carrier } = settings;
  const total = subjects.length * visits * (PAGES.length + OPENINGS.length * OPENINGS_PER_VISIT);
  let done = 0;
  const onVisit = (): void => progress('browsing', ++done, total);
  const lab = await Lab.open();
  try {
    const tunnelsOf = await Promise.all(
      subjects.map((subject) => {
        const count = Math.min(1 + Math.ceil(restFor(subject.shape) / windowMs), MOST_TUNNELS_A_SHAPE);
        return lab.tunnels(subject, carrier, count);
      }),
    );
    // Code that has not run yet is slow, and would mark the first visits.
    await Promise.all(tunnelsOf.flat().map(({ browser }) => browser.load(planVisit('login'))));
    const visited = await Promise.all(
      subjects.map(({ shape }, index) => {
        const pages = schedule(PAGES, visits, planVisit);
        const openings = schedule(OPENINGS, visits * OPENINGS_PER_VISIT, planOpening);
        const restMs = restFor(shape);
        const watching = (ms: number): Pace => ({ windowMs: ms + restMs, restMs, onVisit });
        return Promise.all(
          (tunnelsOf[index] as Tunnel[]).map(async (tunnel) => ({
            tunnel,
            openings: await visitAll(tunnel.browser, openings, watching(OPENING_WINDOW_MS)),
            pages: await visitAll(tunnel.browser, pages, watching(windowMs)),
          })),
        );
      }),
    );
    // Only now, since handing a recording over holds up the recorder.
    const withRecording = async (run: Omit<Run, 'recording'>) => ({ ...run, recording: await run.tunnel.recording() });
    return await Promise.all(visited.map((runs) => Promise.all(runs.map(withRecording))));
  } finally {
    lab.close();
  }
}

const inOrder = (labels: readonly string[], traces: readonly Trace[]): Trace[] =>
  labels.flatMap((name) => traces.filter(({ label }) => label === name));

function loadTime(runs: readonly Run[]): number {
  return median(runs.flatMap(({ pages }) => pages.filter(({ payloadBytes }) => payloadBytes > 0)).map((v) => v.loadMs));
}

function conclude({ name, shape }: Subject, runs: readonly Run[], settings: Settings, controlMs: number): ShapeResult {
  const [windowMs, openingMs] = [settings.windowMs + restFor(shape), OPENING_WINDOW_MS + restFor(shape)];
  const seen = runs.map((run) => ({ ...run, packets: packetsOf(run.recording, shape) }));
  const pages = seen.flatMap((run) => tracesOf(run.pages, run.packets, windowMs));
  const openings = seen.flatMap((run) => tracesOf(run.openings, run.packets, openingMs));
  const wireBytes = seen.flatMap((run) =>
    run.pages.map(({ start, end }) => bytesOf(windowOf(run.packets, start, end - start))),
  );
  const payloadBytes = runs.flatMap((run) => run.pages.map((visit) => visit.payloadBytes));
  const result = examine(name, inOrder(PAGES, pages), windowMs);
  const loadMs = loadTime(runs);
  const pacing = runs.some(({ tunnel }) => tunnel.isPacedByLoop) ? 'event loop' : 'thread';
  return {
    ...result,
    ...(shape && shape.mode !== 'pad' && { pacing }),
    innerTls: score(inOrder(OPENINGS, openings), openingMs, 'sizes and timing'),
    cost: { overhead: sum(wireBytes) / sum(payloadBytes) - 1, loadMs, addedDelayMs: loadMs - controlMs },
    ...(shape?.mode === 'adaptive' && { leak: leakOf(shape, result, windowMs) }),
  };
}

export async function auditOnLoopback(settings: Settings, progress: Progress): Promise<Report> {
  requireRoom(settings);
  const { visits, windowMs, carrier } = settings;
  const subjects: Subject[] = [{ name: CONTROL }, ...settings.subjects];
  progress('probing', 0, 1);
  const probes = await probeServer();
  progress('starting the tunnels', 0, 1);
  const runsOf = await browse(subjects, settings, progress);
  const controlMs = loadTime(runsOf[0] as Run[]);
  const shapes = subjects.map((subject, index) => {
    progress('classifying', index, subjects.length);
    return conclude(subject, runsOf[index] as Run[], settings, controlMs);
  });
  const { timestamps } = (runsOf.flat()[0] as Run).tunnel;
  return {
    source: 'loopback',
    date: new Date().toISOString(),
    setup: { dataPath: dataPath.name, carrier, method: DEFAULT_METHOD, roundTripMs: ROUND_TRIP_MS, timestamps },
    pages: PAGES,
    visitsPerPage: visits,
    windowMs,
    valid: isSoundControl(shapes[0] as ShapeResult),
    shapes,
    firstFlights: checkFirstFlights(runsOf.flat().flatMap(({ recording }) => recording.firstFlights)),
    probes,
    limits: [
      ...LIMITS,
      'The pages are synthetic, and the path has no loss, jitter or bottleneck. Overhead depends on how much you browse.',
      'All of it shares this machine, whose other work can cause a leak in timing or drown one. Fewer shapes make less noise.',
      ...(timestamps === 'kernel'
        ? []
        : [
            "Without the native core, times are the recording process's own: its delays may pass for a leak in timing.",
          ]),
    ],
  };
}

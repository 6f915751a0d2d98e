// What a process may gain between the end of its warm-up and the end of the run.
import { figure, median } from '../report.ts';

const MIB = 2 ** 20;
/** For each thread's heap: V8's type feedback, and small bounded tables such as the recent probes. */
const LIVE_BYTES = 3 * MIB;
/** For each thread: what V8's young generation and malloc keep of their peaks. */
const RESIDENT_BYTES = 32 * MIB;

const mib = (bytes) => figure(bytes / MIB);

/**
 * `memory` has a `{live, resident}` for each sample since the warm-up. `tableBytes` is what bounded tables may have gained.
 */
export function judge({ name, workers, memory, tableBytes, before, after }) {
  const third = Math.ceil(memory.length / 3);
  const ofMemory = (what, field, allowed) => {
    const [first, last] = [memory.slice(0, third), memory.slice(-third)].map((some) =>
      median(some.map((sample) => sample[field])),
    );
    return { cells: [`${name}: ${what}, MiB`, ...[first, last, allowed].map(mib)], isFlat: last - first <= allowed };
  };
  const ofHandles = (field) => ({
    cells: [`${name}: ${field}`, `${before[field]}`, `${after[field]}`, '0'],
    isFlat: after[field] <= before[field],
  });
  return [
    ofMemory('live memory', 'live', workers * LIVE_BYTES),
    ofMemory('resident memory', 'resident', workers * RESIDENT_BYTES + tableBytes),
    ofHandles('descriptors'),
    ofHandles('threads'),
  ];
}

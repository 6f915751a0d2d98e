// What a process and its descendants have used, read from /proc.
import { readdirSync, readFileSync } from 'node:fs';

const TICKS_PER_SECOND = 100;

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** One file of each thread. A thread may end between the listing and the read. */
function readThreads(pid, file) {
  return readdirSync(`/proc/${pid}/task`).flatMap((thread) => {
    try {
      return [readFileSync(`/proc/${pid}/task/${thread}/${file}`, 'latin1')];
    } catch (error) {
      if (error.code === 'ENOENT' || error.code === 'ESRCH') return [];
      throw error;
    }
  });
}

function family(pid) {
  const children = readThreads(pid, 'children').join(' ').match(/\d+/g) ?? [];
  return [pid, ...children.flatMap(family)];
}

/** The scheduler counts nanoseconds but forgets ended threads. The process's total keeps them, in coarse ticks. */
function ownCpuSeconds(pid) {
  const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
  const [user, system] = stat.split(') ').at(-1).split(' ').slice(11, 13).map(Number);
  const nanoseconds = sum(readThreads(pid, 'schedstat').map((text) => Number.parseInt(text, 10)));
  return Math.max((user + system) / TICKS_PER_SECOND, nanoseconds / 1e9);
}

const ownResidentKiB = (pid) => Number(readFileSync(`/proc/${pid}/smaps_rollup`, 'latin1').match(/Rss:\s*(\d+)/)[1]);

/** User and system time of every thread. */
export const cpuSeconds = (pid) => sum(family(pid).map(ownCpuSeconds));

export const residentKiB = (pid) => sum(family(pid).map(ownResidentKiB));

/** For a server whose children come and go: those that have ended are in their parent's account. */
export function cpuSecondsWithEnded(pid) {
  const ticksOf = (each) => {
    try {
      return sum(readFileSync(`/proc/${each}/stat`, 'latin1').split(') ').at(-1).split(' ').slice(11, 15).map(Number));
    } catch (error) {
      if (error.code === 'ENOENT' || error.code === 'ESRCH') return 0;
      throw error;
    }
  };
  const children = readThreads(pid, 'children').join(' ').match(/\d+/g) ?? [];
  return sum([...children, pid].map(ticksOf)) / TICKS_PER_SECOND;
}

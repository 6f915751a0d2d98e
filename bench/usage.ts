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

/** Sums `read` over a process and its descendants. A child may end between the listing and the read. */
function sumOverFamily(pid, read) {
  const children = readThreads(pid, 'children').join(' ').match(/\d+/g) ?? [];
  const ofChild = (child) => {
    try {
      return sumOverFamily(child, read);
    } catch (error) {
      if (error.code === 'ENOENT' || error.code === 'ESRCH') return 0;
      throw error;
    }
  };
  return sum(children.map(ofChild)) + read(pid);
}

const endedSeconds = new Map();

/**
 * The scheduler counts nanoseconds but forgets ended threads and children. The process's total keeps them, in coarse
 * ticks that are rounded down. So their share is the most by which that total has ever been ahead.
 */
function ownCpuSeconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'latin1').split(') ').at(-1).split(' ');
  const total = sum(fields.slice(11, 15).map(Number)) / TICKS_PER_SECOND;
  const living = sum(readThreads(pid, 'schedstat').map((text) => Number.parseInt(text, 10))) / 1e9;
  const pidAndStart = `${pid} ${fields[19]}`;
  endedSeconds.set(pidAndStart, Math.max(endedSeconds.get(pidAndStart) ?? 0, total - living));
  return living + endedSeconds.get(pidAndStart);
}

const ownResidentKiB = (pid) => Number(readFileSync(`/proc/${pid}/smaps_rollup`, 'latin1').match(/Rss:\s*(\d+)/)[1]);

/** User and system time of every thread. */
export const cpuSeconds = (pid) => sumOverFamily(pid, ownCpuSeconds);

export const residentKiB = (pid) => sumOverFamily(pid, ownResidentKiB);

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

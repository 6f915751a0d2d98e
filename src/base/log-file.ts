// A log file. Writes are synchronous, so nothing is queued and a crash loses no line.
import fs from 'node:fs';
import { basename, dirname, join } from 'node:path';

const DAY_MS = 86_400_000;
const TIDY_MS = 3_600_000;
const OWNER_ONLY = 0o600;
/** Without O_NONBLOCK, a named pipe that nobody reads would stop the process. */
const FLAGS = fs.constants.O_WRONLY | fs.constants.O_APPEND | fs.constants.O_CREAT | fs.constants.O_NONBLOCK;
/** What follows the name of the log in that of a past day. No rotation tool and no habit gives a file such a name. */
const PAST_DAY = /^\.day-(\d{4}-\d\d-\d\d)(?:-\d+)?$/;

const dayOf = (ms: number): number => Math.floor(ms / DAY_MS);

export class LogFile {
  private readonly path: string;
  private readonly retentionMs: number | undefined;
  private readonly onFault: (error: unknown) => void;
  private readonly timer: NodeJS.Timeout | undefined;
  private fd = -1;
  /** The UTC day of the lines in the file. */
  private day = 0;
  /** The last write stopped in the middle of a line. */
  private torn = false;

  /** Throws if the file cannot be opened. Later failures go to `onFault`. */
  constructor(path: string, retentionMs: number | undefined, onFault: (error: unknown) => void) {
    this.path = path;
    this.retentionMs = retentionMs;
    this.onFault = onFault;
    this.reopen();
    if (retentionMs === undefined) return;
    this.tidy();
    this.timer = setInterval(() => this.tidy(), TIDY_MS).unref();
  }

  /** If this throws, the file that was open stays in use. */
  reopen(): void {
    const fd = fs.openSync(this.path, FLAGS, OWNER_ONLY);
    try {
      const stats = fs.fstatSync(fd);
      if (stats.isFile() && (stats.mode & 0o077) !== 0) fs.fchmodSync(fd, OWNER_ONLY);
      this.day = dayOf(stats.size > 0 ? stats.mtimeMs : Date.now());
    } catch (error) {
      fs.closeSync(fd);
      throw error;
    }
    this.release();
    this.fd = fd;
  }

  /** False if the line is lost. */
  write(line: string): boolean {
    if (this.retentionMs !== undefined && dayOf(Date.now()) > this.day) this.tidy();
    const bytes = Buffer.from(this.torn ? `\n${line}` : line);
    try {
      this.torn = fs.writeSync(this.fd, bytes) < bytes.length;
      return !this.torn;
    } catch (error) {
      this.onFault(error);
      return false;
    }
  }

  close(): void {
    clearInterval(this.timer);
    this.release();
  }

  private release(): void {
    // A file system may report an earlier write's failure here, and frees the descriptor all the same.
    if (this.fd >= 0) fs.close(this.fd, () => {});
    this.fd = -1;
  }

  private tidy(): void {
    const { day } = this;
    this.day = dayOf(Date.now());
    try {
      const stats = fs.fstatSync(this.fd);
      if (!stats.isFile()) return;
      if (!fs.existsSync(this.path)) this.reopen();
      const path = fs.realpathSync(this.path);
      if (day < this.day && stats.size > 0) {
        if (fs.statSync(path).ino === stats.ino) fs.renameSync(path, freeName(path, day));
        this.reopen();
      }
      deleteDaysBefore(path, Date.now() - (this.retentionMs ?? Infinity));
    } catch (error) {
      this.onFault(error);
    }
  }
}

function freeName(path: string, day: number): string {
  const first = `${path}.day-${new Date(day * DAY_MS).toISOString().slice(0, 10)}`;
  let name = first;
  for (let n = 2; fs.existsSync(name); n++) name = `${first}-${n}`;
  return name;
}

function deleteDaysBefore(path: string, time: number): void {
  const [folder, name] = [dirname(path), basename(path)];
  for (const entry of fs.readdirSync(folder, { withFileTypes: true })) {
    const date = entry.isFile() && entry.name.startsWith(name) && PAST_DAY.exec(entry.name.slice(name.length))?.[1];
    if (date && Date.parse(date) + DAY_MS <= time) fs.rmSync(join(folder, entry.name), { force: true });
  }
}

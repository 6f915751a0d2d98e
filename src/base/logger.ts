import type { Writable } from 'node:stream';
import { at, ConfigError, codeOf, messageOf } from './errors.ts';
import { LOG_LEVELS, type Log, type LogFields, type LogLevel } from './log.ts';
import { LogFile } from './log-file.ts';
import { escapeControls, paint, showsColor } from './terminal.ts';
import { throttled } from './throttle.ts';
import { parseDuration } from './units.ts';

/** Beyond this, lines are dropped and counted: a reader that has stalled must not cost the proxy its memory. */
const MAX_UNWRITTEN_BYTES = 256 * 1024;
const MAX_FIELD_LENGTH = 1024;
const STYLES: Record<LogLevel, string> = { error: '31', warn: '33', info: '32', debug: '2' };
const OWN_FIELDS = ['time', 'level', 'message'];

const ADVICE: Record<string, string> = {
  ENOENT: 'its folder does not exist',
  EACCES: 'this user may not write there',
  EISDIR: 'it is a folder',
  EPERM: 'it belongs to another user, so it cannot be made private',
};

export interface LogOptions {
  readonly level?: LogLevel;
  readonly format?: 'text' | 'json';
  readonly file?: string;
  readonly retention?: string;
  readonly tags?: Readonly<Record<string, string>>;
}

export interface OpenLog extends Log {
  /** Throws a ConfigError, and changes nothing, if the options are wrong or the file cannot be opened. */
  configure(options?: LogOptions): void;
  /** Opens the file anew, for after it was moved. If that fails, it logs why and goes on with the old one. */
  reopen(): void;
}

function shortened(text: string): string {
  return text.length > MAX_FIELD_LENGTH ? `${text.slice(0, MAX_FIELD_LENGTH)}…` : text;
}

function word(value: string | number): string {
  const text = shortened(String(value));
  return /^[\w.:/@[\]+-]+$/.test(text) ? text : JSON.stringify(text);
}

function textLine(level: LogLevel, message: string, fields: LogFields, colored: boolean): string {
  let text = message;
  for (const [key, value] of Object.entries(fields)) if (value !== undefined) text += ` ${word(key)}=${word(value)}`;
  return `${new Date().toISOString()} ${colored ? paint(STYLES[level], level) : level} ${escapeControls(text)}\n`;
}

function jsonLine(level: LogLevel, message: string, fields: LogFields): string {
  const own = { time: new Date().toISOString(), level, message };
  // The first spread gives our own fields their place, the second their value.
  const json = JSON.stringify({ ...own, ...fields, ...own }, (_, v) => (typeof v === 'string' ? shortened(v) : v));
  return `${escapeControls(json)}\n`;
}

/** What can be told to be wrong without opening the file. */
export function checkLogOptions({ file, retention, tags = {} }: LogOptions = {}): void {
  const taken = OWN_FIELDS.find((name) => Object.hasOwn(tags, name));
  if (taken) throw new ConfigError(['log', 'tags', taken], `every line has a "${taken}" already: rename the tag`);
  if (retention === undefined) return;
  if (file === undefined) throw new ConfigError(['log', 'retention'], '"retention" needs a "file"');
  if (at(['log', 'retention'], () => parseDuration(retention)) < parseDuration('1d')) {
    throw new ConfigError(['log', 'retention'], `"${retention}" is less than a day: write it as in 7d`);
  }
}

/** Writes one line an event, to `options.file` or else to `stream`. Throws as `configure` does. */
export function openLog(first?: LogOptions, stream: Writable & { isTTY?: boolean } = process.stderr): OpenLog {
  const colored = showsColor(stream);
  let options: LogOptions = {};
  let leastSevere = 0;
  let file: LogFile | undefined;
  let dropped = 0;
  // A closed pipe or terminal ends the log, not the process.
  stream.on('error', () => {});

  function toStream(line: string): boolean {
    if (!stream.writable || stream.writableLength > MAX_UNWRITTEN_BYTES) return false;
    stream.write(line);
    return true;
  }

  function format(level: LogLevel, message: string, own: LogFields = {}): string {
    const fields = options.tags ? { ...options.tags, ...own } : own;
    if (options.format === 'json') return jsonLine(level, message, fields);
    return textLine(level, message, fields, colored && !file);
  }

  const write = (line: string): boolean => (file ? file.write(line) : toStream(line));
  const complain = throttled((message, fields) => toStream(format('error', message, fields)));

  function writerAt(level: LogLevel): Log[LogLevel] {
    const rank = LOG_LEVELS.indexOf(level);
    return (message, fields) => {
      if (rank > leastSevere) return;
      if (dropped > 0 && write(format('warn', 'some log lines could not be written', { count: dropped }))) dropped = 0;
      if (dropped > 0 || !write(format(level, message, fields))) dropped++;
    };
  }

  function openFile(path: string, retention: string | undefined): LogFile {
    try {
      return new LogFile(path, retention === undefined ? undefined : parseDuration(retention), (error) =>
        complain('cannot keep the log file', { file: path, cause: messageOf(error) }),
      );
    } catch (error) {
      const cause = ADVICE[codeOf(error) ?? ''] ?? messageOf(error);
      throw new ConfigError(['log', 'file'], `cannot open the log file ${path}: ${cause}`);
    }
  }

  const log: OpenLog = {
    error: writerAt('error'),
    warn: writerAt('warn'),
    info: writerAt('info'),
    debug: writerAt('debug'),
    configure(next = {}) {
      checkLogOptions(next);
      if (next.file !== options.file || next.retention !== options.retention) {
        const opened = next.file === undefined ? undefined : openFile(next.file, next.retention);
        file?.close();
        file = opened;
      }
      options = next;
      leastSevere = LOG_LEVELS.indexOf(next.level ?? 'info');
    },
    reopen() {
      try {
        file?.reopen();
      } catch (error) {
        log.error('cannot reopen the log file, so the old one stays in use', { cause: messageOf(error) });
      }
    },
  };
  log.configure(first);
  return log;
}

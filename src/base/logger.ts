import type { Writable } from 'node:stream';
import { LOG_LEVELS, type Log, type LogFields, type LogLevel } from './log.ts';
import { escapeControls, paint, showsColor } from './terminal.ts';

/** Beyond this, lines are dropped and counted: a reader that has stalled must not cost the proxy its memory. */
const MAX_UNWRITTEN_BYTES = 256 * 1024;
const MAX_FIELD_LENGTH = 1024;
const STYLES: Record<LogLevel, string> = { error: '31', warn: '33', info: '32', debug: '2' };

function formatValue(value: string | number): string {
  const whole = String(value);
  const text = whole.length > MAX_FIELD_LENGTH ? `${whole.slice(0, MAX_FIELD_LENGTH)}…` : whole;
  return /^[\w.:/@[\]+-]+$/.test(text) ? text : JSON.stringify(text);
}

/** Writes `time level message key=value…`, one line an event, for `level` and those more severe. */
export function createLogger(level: LogLevel = 'info', stream: Writable & { isTTY?: boolean } = process.stderr): Log {
  const colored = showsColor(stream);
  let dropped = 0;
  // A closed pipe or terminal ends the log, not the process.
  stream.on('error', () => {});

  function write(severity: LogLevel, message: string, fields: LogFields = {}): void {
    let text = message;
    for (const [key, value] of Object.entries(fields)) if (value !== undefined) text += ` ${key}=${formatValue(value)}`;
    const label = colored ? paint(STYLES[severity], severity) : severity;
    stream.write(`${new Date().toISOString()} ${label} ${escapeControls(text)}\n`);
  }

  function at(severity: LogLevel): Log[LogLevel] {
    if (LOG_LEVELS.indexOf(severity) > LOG_LEVELS.indexOf(level)) return () => {};
    return (message, fields) => {
      if (!stream.writable || stream.writableLength > MAX_UNWRITTEN_BYTES) {
        dropped++;
        return;
      }
      if (dropped > 0) write('warn', 'log lines were dropped while nothing read them', { count: dropped });
      dropped = 0;
      write(severity, message, fields);
    };
  }

  return { error: at('error'), warn: at('warn'), info: at('info'), debug: at('debug') };
}

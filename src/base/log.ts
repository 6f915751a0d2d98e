export const LOG_LEVELS = ['error', 'warn', 'info', 'debug'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

export type LogFields = Record<string, string | number | undefined>;

/**
 * Messages are our own words; whatever came from a peer or a user goes in `fields`, where it is escaped.
 * No line holds a secret, or a client's address together with a destination.
 */
export type Log = Record<LogLevel, (message: string, fields?: LogFields) => void>;

/** A log that adds `fields` to every line. */
export function withFields(log: Log, fields: LogFields): Log {
  const at =
    (level: LogLevel): Log[LogLevel] =>
    (message, more) =>
      log[level](message, { ...fields, ...more });
  return { error: at('error'), warn: at('warn'), info: at('info'), debug: at('debug') };
}

export const SILENT: Log = { error() {}, warn() {}, info() {}, debug() {} };

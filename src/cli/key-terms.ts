// The flags that set a key's terms, and the words in which terms are shown.
import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { parseDuration, parseSize } from '../base/units.ts';
import { parsePort } from '../net/address.ts';
import { DAY_MS, type DataLimit, type KeyTerms, type Patch } from '../operator/model.ts';
import { DEFAULT_METHOD } from '../protocols/shadowsocks/methods.ts';
import { parsePrefixHex } from '../protocols/shadowsocks/prefix.ts';
import { flag } from './input.ts';

const NONE = 'none';
const SIZE_UNITS = ['B', 'kB', 'MB', 'GB', 'TB', 'PB'];

export type TermFlags = Partial<
  Record<'name' | 'method' | 'port' | 'prefixHex' | 'shape' | 'expires' | 'speed' | 'addresses' | 'limit', string>
>;

export function acceptTerms(command: Command): Command {
  return command
    .option('--name <name>', "your own note of whose key it is; the key's holder does not see it")
    .option('--method <cipher>', `the cipher (default: ${DEFAULT_METHOD})`)
    .option('--port <port>', "a port of its own (default: the server's)")
    .option('--prefix-hex <hex>', 'the first bytes of each connection')
    .option('--shape <shape>', 'mux, pad, adaptive or constant:RATE, for a winnow client')
    .option('--expires <when>', 'its last day in UTC, as in 2030-01-31, or a time from now, as in 30d')
    .option('--speed <rate>', 'each way, as in 10mbit')
    .option('--addresses <count>', 'how many client addresses may use it at a time')
    .option('--limit <size>', 'data: 50GB for any 30 days, 50GB/month, 50GB/month:15 from each 15th, or 50GB/total');
}

function parseLimit(text: string): DataLimit {
  const [, size, period, day] = /^([^/]+)(?:\/(30d|total|month(?::(\d+))?))?$/.exec(text.trim()) ?? [];
  if (size === undefined) throw new UsageError('write it as in 50GB, 50GB/month, 50GB/month:15 or 50GB/total');
  const bytes = parseSize(size);
  if (period?.startsWith('month')) return { bytes, period: 'monthly', day: Number(day ?? 1) };
  return { bytes, period: period === 'total' ? 'total' : 'rolling' };
}

function parseExpiry(text: string): number {
  if (!/^\d{4}-/.test(text)) return Date.now() + Math.round(parseDuration(text));
  const start = Date.parse(`${text}T00:00:00Z`);
  if (Number.isNaN(start) || !new Date(start).toISOString().startsWith(`${text}T`)) {
    throw new UsageError(`"${text}" is not a date: write it as in 2030-01-31`);
  }
  return start + DAY_MS;
}

/** The word "none" takes a term away. */
export function readTermChanges(flags: TermFlags): Patch<KeyTerms> {
  const optional = <T>(name: string, text: string | undefined, parse: (text: string) => T): T | null | undefined =>
    text === NONE ? null : flag(name, text, parse);
  return {
    name: flags.name,
    method: flags.method,
    port: optional('--port', flags.port, parsePort),
    prefix: optional('--prefix-hex', flags.prefixHex, parsePrefixHex),
    shape: optional('--shape', flags.shape, String),
    expiresAt: optional('--expires', flags.expires, parseExpiry),
    speed: optional('--speed', flags.speed, String),
    addresses: optional('--addresses', flags.addresses, Number),
    dataLimit: optional('--limit', flags.limit, parseLimit),
  };
}

export function readTerms(flags: TermFlags): Partial<KeyTerms> {
  return Object.fromEntries(
    Object.entries(readTermChanges(flags)).filter(([, value]) => (value ?? undefined) !== undefined),
  );
}

export function describeSize(bytes: number): string {
  const rounded = Number(bytes.toPrecision(3));
  const power = Math.min(Math.floor(Math.log10(Math.max(rounded, 1)) / 3), SIZE_UNITS.length - 1);
  return `${Number((rounded / 1000 ** power).toPrecision(3))}${SIZE_UNITS[power]}`;
}

/** As `--limit` takes it. */
export function describeLimit(limit: DataLimit): string {
  const period = limit.period === 'monthly' ? `month:${limit.day}` : limit.period === 'total' ? 'total' : '30d';
  return `${describeSize(limit.bytes)}/${period}`;
}

export const describeTime = (time: number): string =>
  `${new Date(time).toISOString().slice(0, 16).replace('T', ' ')} UTC`;

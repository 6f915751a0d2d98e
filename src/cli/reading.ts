// What the user of run and check says about a config, beside its content.
import { Option } from 'commander';
import type { Reading } from '../config/source.ts';
import { type AllowFlags, readAllows } from './allows.ts';

const PROGRAM_NAMES = [
  'ss-server',
  'ss-local',
  'ss-tunnel',
  'ss-redir',
  'ss-manager',
  'ssserver',
  'sslocal',
  'ssmanager',
] as const;

export interface ReadingFlags extends AllowFlags {
  as?: (typeof PROGRAM_NAMES)[number];
}

export function asOption(): Option {
  return new Option('--as <program>', 'read a Shadowsocks config as this program does').choices(PROGRAM_NAMES);
}

export async function readingOf(flags: ReadingFlags): Promise<Reading> {
  const { PROGRAMS } = await import('../config/dialects/shadowsocks/index.ts');
  return { allows: readAllows(flags), ...(flags.as && PROGRAMS[flags.as]) };
}

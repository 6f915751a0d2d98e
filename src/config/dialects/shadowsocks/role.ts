// One file often serves a server and its clients, and only the program that is started tells which is meant.
import type { Role } from '../dialect.ts';
import { isWildcard } from './fields.ts';

export interface Choice {
  readonly role: Role;
  /** Absent when the user chose. */
  readonly since?: string;
}

/** A sign that settings with a `local_port` are a server's all the same. */
export function signOfServer(hosts: readonly string[], plugin = '', pluginOptions = ''): string | undefined {
  if (hosts.some(isWildcard)) return 'its server is every address';
  // As Debian installs it, for the service that runs ss-server.
  if (hosts.includes('::1') && hosts.includes('127.0.0.1')) return 'its server is both loopback addresses';
  if (/obfs-server$/.test(plugin) || pluginOptions.split(';').includes('server')) return "its plugin is a server's";
  return undefined;
}

export function describeChoice(program: string, { since }: Choice): string {
  return since === undefined ? `as ${program}` : `as ${program}, since ${since} (--as chooses another)`;
}

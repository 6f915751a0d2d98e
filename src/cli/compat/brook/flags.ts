// Brook's command line: global flags, a command, and the flags of that command.
import { UsageError } from '../../../base/errors.ts';
import { NO_TOKENS } from '../../../config/brook-link.ts';
import { from } from '../../input.ts';
import { type Flag, formatFlags, readGoFlags, strayNote } from '../flags.ts';

export interface BrookFlag extends Flag {
  /** Why it has no effect. */
  readonly unused?: string;
  /** Why nothing may run with it. */
  readonly refused?: string;
}

/** `names` are joined by spaces, without dashes. An empty `value` makes a switch. */
export function flag(names: string, value: string, help: string): BrookFlag {
  return { names: names.split(' ').map((name) => `-${name}`), value: value || undefined, help };
}

export const unused = (names: string, value: string, why: string): BrookFlag => ({
  ...flag(names, value, 'has no effect'),
  unused: why,
});

const refused = (names: string, value: string): BrookFlag => ({
  ...flag(names, value, 'is refused'),
  refused: NO_TOKENS,
});

export const HELP = flag('help h example', '', 'print this help');

export const BLOCK_FLAGS = [
  flag('blockDomainList', 'file or URL', 'refuse these domains and their subdomains'),
  flag('blockCIDR4List', 'file or URL', 'refuse these IPv4 networks'),
  flag('blockCIDR6List', 'file or URL', 'refuse these IPv6 networks'),
  flag('blockGeoIP', 'code', 'refuse this country; repeatable; needs --countries'),
  flag('blockListUpdateInterval updateListInterval', 'seconds', 'how often to fetch lists (default: a day)'),
];

export const GLOBAL_FLAGS = [
  ...BLOCK_FLAGS,
  flag('countries', 'file', 'an mmdb file of countries: unlike Brook, winnow has none built in'),
  flag('dialWithDNS', 'host:port or URL', 'the name server to ask'),
  flag('dialWithDNSPrefer', 'A or AAAA', 'the family to try first'),
  flag('dialWithIP4', 'address', 'the source address for IPv4'),
  flag('dialWithIP6', 'address', 'the source address for IPv6'),
  flag('dialWithNIC', 'name', 'the interface to send from'),
  flag('dialWithSocks5', 'host:port', 'dial through this proxy'),
  flag('dialWithSocks5Username', 'name', 'its user name'),
  flag('dialWithSocks5Password', 'password', 'its password'),
  flag('dialWithSocks5TCPTimeout', 'seconds', 'how long a connection through it may be silent'),
  unused('dialWithSocks5UDPTimeout', 'seconds', '--udpTimeout ends every silent UDP flow'),
  flag('ipLimitMax', 'count', 'client addresses that are allowed within --ipLimitInterval'),
  flag('ipLimitInterval', 'seconds', 'for how long an address counts'),
  flag('ipLimitWait', 'seconds', 'for how long everybody is refused once there are too many'),
  flag('speedLimit', 'bytes', 'a second, for each connection and each way'),
  flag('log', 'file or console', 'log who reaches what, in JSON'),
  unused('serverLog userLog', 'file', 'winnow logs no byte counts: use --prometheus, or --log for the flows'),
  flag('tag', 'key:value', 'added to every line of the log; repeatable'),
  flag('pid', 'file', 'write the process id there'),
  flag('prometheus', 'host:port', 'serve metrics there'),
  flag('prometheusPath', 'path', 'in place of /metrics'),
  unused('pprof', 'host:port', "it is Go's profiler"),
  flag('clientHKDFInfo', 'text', "goes into the client's keys (default: brook)"),
  flag('serverHKDFInfo', 'text', "goes into the server's keys (default: brook)"),
  refused('userAPI', 'URL'),
  refused('userAPIValidCacheTime', 'seconds'),
  refused('userAPIInvalidCacheTime', 'seconds'),
  refused('userAPIRateLimit', 'count'),
  flag('version v', '', "print winnow's version"),
  HELP,
];

/** With two dashes before a long name, as Brook's help has them. */
export function asWritten(flags: readonly BrookFlag[]): Flag[] {
  const usual = (name: string): string => (name.length > 2 ? `-${name}` : name);
  return flags.map((each) => ({ ...each, names: each.names.map(usual) }));
}

export const describeFlags = (flags: readonly BrookFlag[]): string => formatFlags(asWritten(flags));

/** What was given, by each flag's first name. As in Brook, an empty value counts as none. */
export class Given {
  /** Warnings about the command line. */
  readonly notes: string[] = [];
  private readonly values = new Map<string, string[]>();

  /** Returns the words after the flags. */
  read(args: readonly string[], flags: readonly BrookFlag[], isLast = false): string[] {
    const line = readGoFlags(args, flags);
    for (const { flag: each, value } of line.given) {
      const name = each.names[0]?.slice(1) as string;
      if (each.refused) throw new UsageError(`--${name}: ${each.refused}`);
      if (each.unused) this.notes.push(`--${name} has no effect: ${each.unused}`);
      if (value) this.values.set(name, [...this.all(name), value]);
    }
    if (isLast) this.notes.push(...strayNote(line));
    return args.slice(args.length - line.strayWords);
  }

  all(name: string): string[] {
    return this.values.get(name) ?? [];
  }

  text(name: string): string | undefined {
    return this.all(name).at(-1);
  }

  isOn(name: string): boolean {
    return this.text(name) === 'true';
  }

  required(name: string): string {
    const text = this.text(name);
    if (text === undefined) throw new UsageError(`--${name} is missing (see --help)`);
    return text;
  }

  parsed<T>(name: string, parse: (text: string) => T): T {
    const text = this.required(name);
    return from(`--${name}`, () => parse(text));
  }

  /** Brook writes 0 for none. */
  count(name: string): number | undefined {
    const text = this.text(name) ?? '0';
    if (!/^\d{1,15}$/.test(text)) throw new UsageError(`--${name} is a whole number, 0 or more`);
    return Number(text) || undefined;
  }

  seconds(name: string): string | undefined {
    const count = this.count(name);
    return count === undefined ? undefined : `${count}s`;
  }
}

// ss-server, ss-local, ss-tunnel, ss-redir and ss-manager: the flags become settings, which libev's dialect translates.
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { UsageError } from '../../base/errors.ts';
import type { Role } from '../../config/dialects/dialect.ts';
import { libevWith } from '../../config/dialects/shadowsocks/index.ts';
import { openSource } from '../../config/source.ts';
import { readAllows } from '../allows.ts';
import { examples } from '../help.ts';
import { runSource } from '../run.ts';
import { claimDetachment, detach } from './detach.ts';
import { formatFlags, type Given, readGetopt, strayNote } from './flags.ts';
import { CONFIG, flagsOf, HELP, type LibevFlag, PID_FILE, SOURCE } from './libev-flags.ts';
import { withoutFile } from './without-file.ts';

const EXAMPLES = {
  server: '-c /etc/shadowsocks-libev/config.json -u -a nobody -f /run/ss-server.pid',
  local: '-s 192.0.2.1 -p 8388 -l 1080 -k PASSWORD -m aes-256-gcm',
  tunnel: '-c client.json -l 5353 -L 192.0.2.53:53 -u',
  redir: '-c client.json -b :: -l 1100 -u',
  manager: '--manager-address 127.0.0.1:6001 -m aes-256-gcm -u',
};

interface Overrides {
  readonly settings: Record<string, string | string[]>;
  /** The flag that gave each setting. */
  readonly names: Record<string, string | undefined>;
}

function overridesOf(given: readonly Given<LibevFlag>[]): Overrides {
  const { settings, names }: Overrides = { settings: {}, names: {} };
  // A blank unsets the file's value.
  if (given.some(({ flag }) => flag === SOURCE)) {
    for (const key of ['local_address', 'local_ipv4_address', 'local_ipv6_address']) settings[key] = '';
  }
  for (const { flag, value } of given) {
    const key = flag === SOURCE ? `local_ipv${value.includes(':') ? 6 : 4}_address` : flag.key;
    if (key === undefined) continue;
    settings[key] = key === 'server' ? [...(settings[key] ?? []), value] : (flag.sets ?? value);
    names[key] = flag.names[0];
  }
  return { settings, names };
}

/** Where libev looks when it is given no flag at all. */
function defaultFile(): string {
  const folders = [process.env.XDG_CONFIG_HOME ?? join(homedir(), '.config'), '/etc'];
  const files = folders.map((folder) => join(folder, 'shadowsocks-libev', 'config.json'));
  const found = files.find((file) => existsSync(file));
  if (found) return found;
  throw new UsageError(`give -c or other flags (see --help), or write ${files.join(' or ')}`);
}

export async function runLibev(role: Role, args: string[], usage: string): Promise<void> {
  const flags = flagsOf(role);
  const line = readGetopt(args, flags);
  const valueFor = (wanted: LibevFlag): string | undefined => line.given.findLast(({ flag }) => flag === wanted)?.value;
  if (valueFor(HELP)) {
    process.stdout.write(`${usage}\n\n${formatFlags(flags)}\n${examples(`winnow ss-${role} ${EXAMPLES[role]}`)}\n`);
    return;
  }
  const pidFile = valueFor(PID_FILE);
  const announce = pidFile === undefined ? undefined : claimDetachment();
  if (pidFile !== undefined && !announce) return detach(pidFile);

  const { settings, names } = overridesOf(line.given);
  const file = args.length === 0 && role !== 'manager' ? defaultFile() : valueFor(CONFIG);
  const reading = { dialect: libevWith(settings, names), role, allows: readAllows() };
  const unused = line.given.flatMap(({ flag }) =>
    flag.unused ? `${flag.names[0]} has no effect: ${flag.unused}` : [],
  );
  await runSource(file === undefined ? withoutFile(reading) : openSource(file, reading), {
    notes: [...unused, ...strayNote(line)],
    // One file often serves several processes, each with its own port.
    state: role !== 'server' && role !== 'manager' ? 'none' : settings.server_port ? 'by listeners' : undefined,
    watches: false,
    started: announce,
  });
}

import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { escapeControls } from '../base/terminal.ts';
import { parseDuration } from '../base/units.ts';
import type { Subject } from '../doctor/diagnose.ts';
import type { Finding } from '../doctor/findings.ts';
import { parseAddress } from '../net/address.ts';
import { type AllowFlags, acceptAllows, readAllows } from './allows.ts';
import { examples } from './help.ts';
import { acceptLink, flag, from, type LinkFlags, readLink } from './input.ts';
import { printJson } from './table.ts';

const TARGET = 'https://example.com/';
const UDP_TARGET = '1.1.1.1:53';

interface DoctorFlags extends LinkFlags, AllowFlags {
  target?: string;
  udpTarget?: string;
  clockFrom?: string;
  timeout: string;
  json?: boolean;
}

function parseUrl(text: string): URL {
  const whole = text.includes('://') ? text : `${text.endsWith(':443') ? 'https' : 'http'}://${text}`;
  if (/^https?:/i.test(whole) && URL.canParse(whole)) return new URL(whole);
  throw new UsageError('write an http:// or https:// address');
}

function parseTimeout(text: string): number {
  const ms = parseDuration(text);
  if (ms >= 100 && ms <= 600_000) return ms;
  throw new UsageError('write a time from 100ms to 10m');
}

function printFinding(finding: Finding, { kind, server, findings }: Subject): void {
  const { check, status, detail, advice, ms } = finding;
  const lines = [
    ...(findings.length === 1 ? [`${server} (${kind})`] : []),
    `  ${status.padEnd(8)} ${check.padEnd(10)} ${detail}${ms === undefined ? '' : `: ${ms} ms`}`,
    ...(advice ? [`${' '.repeat(22)}${advice}`] : []),
  ];
  process.stdout.write(lines.map((line) => `${escapeControls(line.replaceAll('\n', ' '))}\n`).join(''));
}

async function doctor(argument: string | undefined, flags: DoctorFlags): Promise<void> {
  // Whoever names a target has said what may be contacted.
  const { target = TARGET, udpTarget = flags.target === undefined ? UDP_TARGET : undefined } = flags;
  const options = {
    target: from('--target', () => parseUrl(target)),
    udpTarget: flag('--udp-target', udpTarget, (text) => parseAddress(text)),
    clockFrom: flag('--clock-from', flags.clockFrom, parseUrl),
    timeoutMs: from('--timeout', () => parseTimeout(flags.timeout)),
    allows: readAllows(flags),
    onFinding: flags.json ? undefined : printFinding,
  };
  const link = await readLink(argument, flags);
  const [{ diagnose }, { createSystemResolver }] = await Promise.all([
    import('../doctor/diagnose.ts'),
    import('../routing/dns/system.ts'),
  ]);
  const resolver = createSystemResolver();
  const diagnosis = await diagnose(link, { ...options, resolver }).finally(() => resolver.close());
  if (flags.json) printJson(diagnosis);
  else process.stdout.write(diagnosis.works ? 'The link works.\n' : 'No request got through.\n');
  // A session that got no answer would hold the process until its own deadline.
  process.stdout.write('', () => process.exit(diagnosis.works ? 0 : 1));
}

export function addDoctor(program: Command): void {
  acceptLink(acceptAllows(program.command('doctor')), 'any link that "connect" takes')
    .description('find where a connection fails, measure its delay and speed, and say what to try')
    .option('--target <url>', `what to fetch through the server; a large file shows the speed (default: ${TARGET})`)
    .option('--udp-target <host:port>', `a name server or an echo (default: ${UDP_TARGET}, or none with --target)`)
    .option('--clock-from <url>', 'if the clock is in doubt, ask this site for the time, without the server')
    .option('--timeout <time>', 'how long each step may take', '8s')
    .option('--json', 'print JSON')
    .addHelpText(
      'after',
      examples("winnow doctor 'ss://…'", 'winnow doctor --link-file key.txt --target https://example.org/big.iso'),
    )
    .action(doctor);
}

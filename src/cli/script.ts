import { resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { Counters } from '../base/counters.ts';
import { UsageError } from '../base/errors.ts';
import { openLog } from '../base/logger.ts';
import { formatAddress, parseAddress, parseHost } from '../net/address.ts';
import { writtenName } from '../routing/dns/names.ts';
import type { Caller, HttpHeaders, Scripts } from '../routing/scripts/hooks.ts';
import { examples } from './help.ts';
import { from } from './input.ts';

interface TryFlags {
  address?: string;
  udp?: boolean;
  name?: string;
  query?: string;
  type: string;
  request?: string;
  method: string;
  header?: HttpHeaders;
  body?: string;
  status?: number;
  responseHeader?: HttpHeaders;
  responseBody?: string;
  inbound: string;
  source: string;
  key?: string;
  program?: string;
  outbound?: string[];
  countries?: string;
}

function addHeader(line: string, before: HttpHeaders = {}): HttpHeaders {
  const [, written, value = ''] = /^([\w-]+):\s*(.*)$/.exec(line) ?? [];
  if (!written) throw new InvalidArgumentError("write 'name: value'");
  const name = written.toLowerCase();
  return { ...before, [name]: Object.hasOwn(before, name) ? [before[name] ?? [], value].flat() : value };
}

function parseStatus(text: string): number {
  if (!/^[2-5]\d\d$/.test(text)) throw new InvalidArgumentError('a status is from 200 to 599');
  return Number(text);
}

const shown = <T extends { body?: Buffer }>(message: T): object => ({ ...message, body: message.body?.toString() });

async function tryExchange(scripts: Scripts, caller: Caller, url: string, flags: TryFlags): Promise<object> {
  if (!URL.canParse(url) || !/^https?:/i.test(url)) throw new UsageError('--request: give an http:// or https:// URL');
  const asked = { method: flags.method.toUpperCase(), url: new URL(url).href, headers: flags.header ?? {} };
  const { request, response } = await scripts.onRequest(caller, asked, async () => Buffer.from(flags.body ?? ''));
  if (response) return { answer: shown(response) };
  const sent = shown({ ...request, body: request.body ?? optional(flags.body) });
  if ((flags.status ?? flags.responseHeader ?? flags.responseBody) === undefined) return { request: sent };
  const head = { status: flags.status ?? 200, headers: flags.responseHeader ?? {} };
  const last = await scripts.onResponse(caller, request, head, async () => Buffer.from(flags.responseBody ?? ''));
  return { request: sent, response: shown({ ...last, body: last.body ?? optional(flags.responseBody) }) };
}

function optional(text: string | undefined): Buffer | undefined {
  return text === undefined ? undefined : Buffer.from(text);
}

async function verdictOf(scripts: Scripts, flags: TryFlags): Promise<object> {
  const { address, query, request, inbound, key, program, name } = flags;
  const source = { host: from('--source', () => parseHost(flags.source)), port: 0 };
  const origin = { source, key, program, name };
  const caller = { inbound, origin };
  if (request !== undefined) return tryExchange(scripts, caller, request, flags);
  if (query !== undefined) {
    const type = (await import('../routing/scripts/record-types.ts')).typeNumber(flags.type);
    if (!type) throw new UsageError('--type: give a type of record, such as A, AAAA, HTTPS or TYPE99');
    const asked = writtenName(query);
    if (!asked) throw new UsageError('--query: give a name, such as example.com');
    return scripts.onQuery(caller, asked, type);
  }
  const asked = from('--address', () => parseAddress(address as string));
  const { target, ...verdict } = scripts.onAddress(caller, asked, flags.udp ? 'udp' : 'tcp');
  return verdict.block ? verdict : { target: formatAddress(target), ...verdict };
}

async function tryScripts(files: string[], flags: TryFlags): Promise<void> {
  if ((flags.address ?? flags.query ?? flags.request) === undefined) {
    throw new UsageError('give a sample: --address, --query or --request');
  }
  const [{ Parts }, { buildScripts }] = await Promise.all([
    import('../engine/parts.ts'),
    import('../engine/scripts.ts'),
  ]);
  const config = {
    scripts: files.map((file) => resolve(file)),
    countries: flags.countries,
    outbounds: Object.fromEntries((flags.outbound ?? []).map((name) => [name, { type: 'direct' } as const])),
  };
  // A failure is said once, below.
  const log = { ...openLog({}), error() {} };
  const { scripts } = await buildScripts(config, new Parts(log, new Counters()));
  const verdict = await verdictOf(scripts, flags).catch((error: Error) => {
    throw error.cause instanceof Error ? new Error(error.cause.message) : error;
  });
  process.stdout.write(`${JSON.stringify(verdict, undefined, 2)}\n`);
}

export function addScript(program: Command): void {
  const samples = examples(
    'winnow script try mine.js --address example.com:443',
    'winnow script try mine.js --query example.com --type AAAA',
    "winnow script try mine.js --request https://example.com/ --response-body '<p>Hello'",
  );
  program
    .command('script')
    .description('work on scripts')
    .addHelpText('after', samples)
    .command('try')
    .description('run scripts on a sample, without any traffic, and print what they decide as JSON')
    .argument('<file...>', 'the scripts, in order')
    .addOption(new Option('--address <host:port>', 'a sample for onAddress').conflicts(['query', 'request']))
    .option('--udp', 'with --address: a datagram')
    .option('--name <name>', 'with --address: the name that TLS or HTTP shows')
    .addOption(new Option('--query <name>', 'a sample for onQuery').conflicts('request'))
    .option('--type <type>', 'with --query: the type of record', 'A')
    .option('--request <url>', 'a sample for onRequest')
    .option('--method <method>', 'with --request', 'GET')
    .option('--header <name: value>', 'with --request; may be repeated', addHeader)
    .option('--body <text>', 'with --request')
    .option('--status <code>', 'with --request: a sample for onResponse (default: 200)', parseStatus)
    .option('--response-header <name: value>', 'likewise; may be repeated', addHeader)
    .option('--response-body <text>', 'likewise')
    .option('--inbound <name>', 'where the client connects', 'proxy')
    .option('--source <address>', "the client's IP address", '127.0.0.1')
    .option('--key <id>', "the client's key or user name")
    .option('--program <path>', 'the calling program')
    .option('--outbound <name>', 'an outbound that the config has; may be repeated', (name, before: string[] = []) => [
      ...before,
      name,
    ])
    .option('--countries <file>', 'an mmdb file, for winnow.country')
    .addHelpText('after', samples)
    .action(tryScripts);
}

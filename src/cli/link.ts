import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { escapeControls } from '../base/terminal.ts';
import { parseHost, parsePort } from '../net/address.ts';
import { brookLinkFrom, formatBrookLink, isBrookLink, parseBrookLink } from '../protocols/brook/link.ts';
import { tidyLink } from '../protocols/link-text.ts';
import { CARRIER_KEYS } from '../protocols/shadowsocks/link-carrier.ts';
import { DEFAULT_METHOD } from '../protocols/shadowsocks/methods.ts';
import { examples } from './help.ts';
import {
  acceptLink,
  acceptPassword,
  from,
  type LinkFlags,
  type PasswordFlags,
  parseJsonObject,
  parsePrefixHex,
  readInput,
  readLink,
  readPassword,
} from './input.ts';

const PROTOCOL = 'shadowsocks';
const PARTS = [
  'protocol',
  'host',
  'port',
  'method',
  'password',
  'name',
  'plugin',
  'pluginOptions',
  'prefixHex',
  'shape',
  ...CARRIER_KEYS,
] as const;
type Parts = Partial<Record<(typeof PARTS)[number], string>>;

const loadLinks = () => import('../protocols/shadowsocks/link.ts');

async function decode(argument: string | undefined, flags: LinkFlags): Promise<void> {
  const text = await readLink(argument, flags);
  if (isBrookLink(text)) {
    process.stdout.write(`${escapeControls(JSON.stringify({ protocol: 'brook', ...parseBrookLink(text) }))}\n`);
    return;
  }
  const { prefix, ...link } = (await loadLinks()).parseLink(text);
  const prefixHex = prefix && Buffer.from(prefix, 'latin1').toString('hex');
  process.stdout.write(`${escapeControls(JSON.stringify({ protocol: PROTOCOL, ...link, prefixHex }, [...PARTS]))}\n`);
}

/** Reads what `decode` prints. */
function parseParts(json: object): Parts {
  const parts: Parts = {};
  for (const [key, value] of Object.entries(json)) {
    const part = PARTS.find((known) => known === key);
    if (!part) throw new UsageError(`a link has no part "${key}": use ${PARTS.join(', ')}`);
    if (value === null) continue;
    if (typeof value !== 'string' && !(part === 'port' && typeof value === 'number')) {
      throw new UsageError(`${part}: write it in quotes`);
    }
    parts[part] = String(value);
  }
  return parts;
}

async function readJson(argument: string | undefined): Promise<Record<string, unknown>> {
  if (argument === undefined) return {};
  const json = parseJsonObject(/^\s*\{/.test(argument) ? argument : await readInput(argument, 'the JSON file'));
  if (!json) throw new UsageError('the input is not a JSON object like the one that "winnow link decode" prints');
  return json;
}

async function encode(argument: string | undefined, flags: Parts & PasswordFlags): Promise<void> {
  const isPiped = Object.keys(flags).length === 0 && !process.stdin.isTTY;
  const json = await readJson(argument ?? (isPiped ? '-' : undefined));
  if (json.protocol === 'brook') {
    const { protocol: _, passwordFile, ...given } = { ...json, ...flags };
    const secret = passwordFile && { password: await readPassword(flags) };
    process.stdout.write(`${formatBrookLink(brookLinkFrom({ ...given, ...secret }))}\n`);
    return;
  }
  const parts = { ...parseParts(json), ...flags };
  const { protocol = PROTOCOL, host, port, method = DEFAULT_METHOD, prefixHex } = parts;
  // The environment is the last resort here too.
  const password = flags.passwordFile ? await readPassword(flags) : (parts.password ?? (await readPassword(flags)));
  if (protocol !== PROTOCOL) throw new UsageError(`protocol: only "${PROTOCOL}" and "brook" links can be written`);
  if (host === undefined || port === undefined || password === undefined) {
    throw new UsageError('a link needs a host, a port and a password: give them as flags or in JSON');
  }
  const prefix = prefixHex && parsePrefixHex(prefixHex);
  const link = (await loadLinks()).formatLink({
    ...parts,
    host: from('host', () => parseHost(host)),
    port: from('port', () => parsePort(port)),
    method,
    password,
    prefix,
  });
  process.stdout.write(`${link}\n`);
}

async function qr(argument: string | undefined, flags: LinkFlags): Promise<void> {
  const [{ cleanLink, parseLink }, { drawQr }] = await Promise.all([loadLinks(), import('./qr.ts')]);
  // The link is drawn as given: writing it anew would lose query keys that other apps read.
  const text = await readLink(argument, flags);
  const link = isBrookLink(text) ? tidyLink(text) : cleanLink(text);
  (isBrookLink(link) ? parseBrookLink : parseLink)(link);
  const drawing = drawQr(link);
  if (!drawing) throw new UsageError('the link is too long for a QR code: shorten its name or its plugin options');
  process.stdout.write(drawing);
}

export function addLink(program: Command): void {
  const link = program
    .command('link')
    .description('read, write and draw ss:// and brook:// links')
    .addHelpText('after', examples("winnow link decode 'ss://…'"));

  acceptLink(link.command('decode'))
    .description("print a link's parts as JSON")
    .option('--json', 'accepted for uniformity: the output is always JSON')
    .addHelpText('after', examples("winnow link decode 'ss://YWVzLTI1Ni1nY206cHc@192.0.2.1:8388#Home'"))
    .action(decode);

  const encoder = link
    .command('encode')
    .description('write a link from its parts; flags override the JSON')
    .argument('[json]', 'what "decode" prints: the text itself, a file, or - for standard input')
    .option('--host <host>', "the server's name or address")
    .option('--port <port>', "the server's port")
    .option('--method <cipher>', `the cipher (default: ${DEFAULT_METHOD})`);
  acceptPassword(encoder, 'the password')
    .option('--name <name>', 'the name that apps show')
    .option('--plugin <name>', 'a SIP003 plugin')
    .option('--plugin-options <options>', 'its options, as in "tls;host=example.com"')
    .option('--shape <shape>', 'mux, pad, adaptive or constant:RATE, for a winnow client')
    .option('--prefix-hex <hex>', 'the first bytes of each connection')
    .addHelpText(
      'after',
      examples(
        'winnow link encode --host proxy.example.com --port 8388 --password-file secret.txt',
        "winnow link decode 'ss://…' | winnow link encode - --name Home",
      ),
    )
    .action(encode);

  acceptLink(link.command('qr'))
    .description('draw a link as a QR code')
    .addHelpText('after', examples('winnow link qr --link-file key.txt'))
    .action(qr);
}

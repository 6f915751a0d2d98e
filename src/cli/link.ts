import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { escapeControls } from '../base/terminal.ts';
import { parseHost, parsePort } from '../net/address.ts';
import { DEFAULT_METHOD } from '../protocols/shadowsocks/methods.ts';
import { examples } from './help.ts';
import {
  acceptLink,
  acceptPassword,
  from,
  type LinkFlags,
  type PasswordFlags,
  parseJsonObject,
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
] as const;
type Parts = Partial<Record<(typeof PARTS)[number], string>>;

const loadLinks = () => import('../protocols/shadowsocks/link.ts');

async function decode(argument: string | undefined, flags: LinkFlags): Promise<void> {
  const { prefix, ...link } = (await loadLinks()).parseLink(await readLink(argument, flags));
  const prefixHex = prefix && Buffer.from(prefix, 'latin1').toString('hex');
  process.stdout.write(`${escapeControls(JSON.stringify({ protocol: PROTOCOL, ...link, prefixHex }, [...PARTS]))}\n`);
}

/** Reads what `decode` prints. */
function parseParts(text: string): Parts {
  const json = parseJsonObject(text);
  if (!json) throw new UsageError('the input is not a JSON object like the one that "winnow link decode" prints');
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

async function readParts(argument: string | undefined): Promise<Parts> {
  if (argument === undefined) return {};
  return parseParts(/^\s*\{/.test(argument) ? argument : await readInput(argument, 'the JSON file'));
}

async function encode(argument: string | undefined, flags: Parts & PasswordFlags): Promise<void> {
  const isPiped = Object.keys(flags).length === 0 && !process.stdin.isTTY;
  const parts = { ...(await readParts(argument ?? (isPiped ? '-' : undefined))), ...flags };
  const { protocol = PROTOCOL, host, port, method = DEFAULT_METHOD, prefixHex } = parts;
  // The environment is the last resort here too.
  const password = flags.passwordFile ? await readPassword(flags) : (parts.password ?? (await readPassword(flags)));
  if (protocol !== PROTOCOL) throw new UsageError(`protocol: only "${PROTOCOL}" links can be written`);
  if (host === undefined || port === undefined || password === undefined) {
    throw new UsageError('a link needs a host, a port and a password: give them as flags or in JSON');
  }
  if (prefixHex && !/^([0-9a-f]{2})+$/i.test(prefixHex)) {
    throw new UsageError('the prefix must be pairs of hex digits, as in 160301');
  }
  const link = (await loadLinks()).formatLink({
    ...parts,
    host: from('host', () => parseHost(host)),
    port: from('port', () => parsePort(port)),
    method,
    password,
    prefix: prefixHex && Buffer.from(prefixHex, 'hex').toString('latin1'),
  });
  process.stdout.write(`${link}\n`);
}

async function qr(argument: string | undefined, flags: LinkFlags): Promise<void> {
  const [{ cleanLink, parseLink }, { drawQr }] = await Promise.all([loadLinks(), import('./qr.ts')]);
  // The link is drawn as given: writing it anew would lose query keys that other apps read.
  const link = cleanLink(await readLink(argument, flags));
  parseLink(link);
  const drawing = drawQr(link);
  if (!drawing) throw new UsageError('the link is too long for a QR code: shorten its name or its plugin options');
  process.stdout.write(drawing);
}

export function addLink(program: Command): void {
  const link = program
    .command('link')
    .description('read, write and draw ss:// links')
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

import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { escapeControls } from '../base/terminal.ts';
import { isBrookLink, parseBrookLink } from '../protocols/brook/link.ts';
import { tidyLink } from '../protocols/link-text.ts';
import { DEFAULT_METHOD } from '../protocols/shadowsocks/methods.ts';
import { examples } from './help.ts';
import {
  acceptLink,
  acceptPassword,
  type LinkFlags,
  type PasswordFlags,
  parseJsonObject,
  readInput,
  readLink,
  readPassword,
} from './input.ts';

const loadParts = () => import('../config/link-parts.ts');

async function decode(argument: string | undefined, flags: LinkFlags): Promise<void> {
  const parts = (await loadParts()).readLinkParts(await readLink(argument, flags));
  process.stdout.write(`${escapeControls(JSON.stringify(parts))}\n`);
}

async function readJson(argument: string | undefined): Promise<Record<string, unknown>> {
  if (argument === undefined) return {};
  const json = parseJsonObject(/^\s*\{/.test(argument) ? argument : await readInput(argument, 'the JSON file'));
  if (!json) throw new UsageError('the input is not a JSON object like the one that "winnow link decode" prints');
  return json;
}

async function encode(argument: string | undefined, flags: PasswordFlags): Promise<void> {
  const isPiped = Object.keys(flags).length === 0 && !process.stdin.isTTY;
  const json = await readJson(argument ?? (isPiped ? '-' : undefined));
  const { passwordFile, ...given } = flags;
  const parts = { ...json, ...given };
  // The environment is the last resort here too.
  const isWanted = passwordFile || (json.protocol !== 'brook' && (parts.password ?? undefined) === undefined);
  const secret = isWanted && { password: await readPassword(flags) };
  process.stdout.write(`${(await loadParts()).writeLinkParts({ ...parts, ...secret })}\n`);
}

async function qr(argument: string | undefined, flags: LinkFlags): Promise<void> {
  const [{ cleanLink, parseLink }, { drawQr }] = await Promise.all([
    import('../protocols/shadowsocks/link.ts'),
    import('./qr.ts'),
  ]);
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

import { createPublicKey, type KeyObject } from 'node:crypto';
import * as fs from 'node:fs';
import type { Command } from 'commander';
import { codeOf, UsageError } from '../base/errors.ts';
import { readWhole, whyUnreadable } from '../base/files.ts';
import { escapeControls } from '../base/terminal.ts';
import { decodeText } from '../base/text.ts';
import { examples } from './help.ts';
import { from, readInput } from './input.ts';
import { printJson } from './table.ts';

const load = async () => ({
  ...(await import('../crypto/signed-package.ts')),
  ...(await import('../crypto/bundle.ts')),
});

async function readBytes(path: string, label: string): Promise<Buffer> {
  const bytes = await readWhole(path, (await load()).MAX_PACKAGE_BYTES).catch((error) => {
    throw new UsageError(`cannot read ${label}: ${whyUnreadable(error)}`);
  });
  if (!bytes) throw new UsageError(`cannot read ${label}: it holds more than 1 MiB`);
  return bytes;
}

async function readKey(flag: string, path: string, parse: (text: string) => KeyObject): Promise<KeyObject> {
  const text = await readInput(path, `the file given as ${flag}`);
  return from(flag, () => parse(text));
}

/** The public key in the file given as --signed-by. */
export async function readSigner(path: string): Promise<KeyObject> {
  return readKey('--signed-by', path, (await load()).parsePublicKey);
}

function cannotWrite(path: string, error: unknown): UsageError {
  return new UsageError(`cannot write ${path}: ${codeOf(error) === 'ENOENT' ? 'no such folder' : codeOf(error)}`);
}

async function keygen(name: string): Promise<void> {
  const paths = { privateKey: `${name}.key`, publicKey: `${name}.pub` };
  const taken = Object.values(paths).find((path) => fs.existsSync(path));
  if (taken) throw new UsageError(`${taken} exists, and clients may depend on it: give another name`);
  const keys = await (await load()).generateSigningKeys();
  try {
    // Without a line end, which Psiphon would count into the key's digest.
    fs.writeFileSync(paths.privateKey, keys.privateKey, { flag: 'wx', mode: 0o600, flush: true });
    fs.writeFileSync(paths.publicKey, keys.publicKey, { flag: 'wx', flush: true });
  } catch (error) {
    throw cannotWrite(paths.privateKey, error);
  }
  process.stdout.write(`Keep ${paths.privateKey} secret. Give ${paths.publicKey} to those who follow your lists.\n`);
}

/** Reads the list as a client will, so that a mistake shows now. Plugins and old ciphers are each client's choice. */
async function checkList(list: string): Promise<void> {
  const { readAccessKey } = await import('../config/dialects/outline/access-key.ts');
  const { formatProblem } = await import('../config/read/problems.ts');
  const named = [...list.matchAll(/plugin["']?\s*[=:]\s*["']?([\w.-]+)/g)].map(([, name = '']) => name);
  const trust = { allows: { streamCiphers: true, plugins: named }, isFetched: true };
  const { translation } = await readAccessKey(list, { name: 'the list', folder: '' }, trust);
  for (const warning of translation.warnings)
    process.stderr.write(`winnow: warning: ${escapeControls(formatProblem(warning))}\n`);
}

/** Of the bundle that is about to be replaced, or -1. Any other file is not ours to write over. */
async function serialAt(path: string, publicKey: KeyObject): Promise<number> {
  if (!fs.existsSync(path)) return -1;
  const bytes = await readBytes(path, 'the file given as --out');
  try {
    return (await load()).verifyBundle(bytes, publicKey).serial;
  } catch {
    throw new UsageError(`${path} exists and is no bundle of this key: remove it, or give another --out`);
  }
}

async function sign(file: string, flags: { key: string; out: string; serial?: string; json?: boolean }): Promise<void> {
  const { parsePrivateKey, signBundle, SERIAL } = await load();
  const { out } = flags;
  if (flags.serial !== undefined && !SERIAL.test(flags.serial))
    throw new UsageError('--serial: give a whole number of at most 15 digits');
  const privateKey = await readKey('--key', flags.key, parsePrivateKey);
  const list = decodeText(await readBytes(file, 'the list'), 'the list');
  await checkList(list);
  const last = await serialAt(out, createPublicKey(privateKey));
  const serial = Number(flags.serial ?? Math.max(Math.floor(Date.now() / 1000), last + 1));
  if (serial <= last || !SERIAL.test(String(serial)))
    throw new UsageError(`${out} has the serial ${last}, and clients take only a higher one`);
  const [bytes, draft] = [signBundle({ serial, list }, privateKey), `${out}.${process.pid}.tmp`];
  try {
    // A web server may be reading it.
    fs.writeFileSync(draft, bytes, { flush: true });
    fs.renameSync(draft, out);
  } catch (error) {
    fs.rmSync(draft, { force: true });
    throw cannotWrite(out, error);
  }
  if (flags.json) printJson({ serial });
  else process.stdout.write(`Signed ${out} with the serial ${serial}. Whoever has the file can read the list.\n`);
}

async function verify(file: string, flags: { signedBy: string; json?: boolean }): Promise<void> {
  const publicKey = await readSigner(flags.signedBy);
  const { serial, list } = (await load()).verifyBundle(await readBytes(file, 'the bundle'), publicKey);
  if (flags.json) return printJson({ serial, list });
  process.stderr.write(`The signature is good. The serial is ${serial}.\n`);
  process.stdout.write(process.stdout.isTTY ? list.split('\n').map(escapeControls).join('\n') : list);
}

export function addBundle(program: Command): void {
  const [making, signing, verifying] = [
    'winnow bundle keygen family',
    'winnow bundle sign servers.txt --key family.key --out servers.bundle',
    'winnow bundle verify servers.bundle --signed-by family.pub',
  ];
  const bundle = program
    .command('bundle')
    .description('sign a list of servers, which clients can then follow from any mirror')
    .addHelpText('after', examples(making, signing, verifying));
  bundle
    .command('keygen')
    .description('make a pair of signing keys, NAME.key and NAME.pub')
    .argument('[name]', 'the path of both files, without the ending', 'bundle')
    .addHelpText('after', examples(making))
    .action(keygen);
  bundle
    .command('sign')
    .description('check a list and sign it')
    .argument('<list>', 'a file of ss:// links, a SIP008 list or an Outline transport, or - for standard input')
    .requiredOption('--key <file>', 'the private key')
    .requiredOption('--out <file>', 'the bundle to write')
    .option('--serial <number>', 'higher than that of any earlier list (default: the time, in seconds)')
    .option('--json', 'print {serial}')
    .addHelpText('after', examples(signing))
    .action(sign);
  bundle
    .command('verify')
    .description("check a bundle's signature and print its list")
    .argument('<bundle>', 'the file, or - for standard input')
    .requiredOption('--signed-by <file>', 'the public key')
    .option('--json', 'print {serial, list}')
    .addHelpText('after', examples(verifying))
    .action(verify);
}

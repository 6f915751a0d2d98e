import { X509Certificate } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { codeOf, messageOf, UsageError } from '../base/errors.ts';
import { whyUnreadable } from '../base/files.ts';
import { escapeControls } from '../base/terminal.ts';
import { examples } from './help.ts';

const loadAuthority = () => import('../device/intercept/authority.ts');

function read(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw new UsageError(`cannot read ${path}: ${whyUnreadable(error)}`);
  }
}

/** For each kind of trust store: how to trust the certificate, and how to stop. */
function storesFor(path: string, { fingerprint }: X509Certificate): [store: string, trust: string, untrust: string][] {
  const sha1 = fingerprint.replaceAll(':', '');
  const file = process.platform === 'win32' ? `"${path}"` : `'${path.replaceAll("'", "'\\''")}'`;
  const copy = `/usr/local/share/ca-certificates/winnow-${sha1.slice(0, 8).toLowerCase()}.crt`;
  const keychain = '~/Library/Keychains/login.keychain-db';
  const systems: Partial<Record<NodeJS.Platform, [string, string, string][]>> = {
    linux: [
      [
        'Debian, Ubuntu',
        `sudo install -m 644 ${file} ${copy} && sudo update-ca-certificates`,
        `sudo rm ${copy} && sudo update-ca-certificates --fresh`,
      ],
      ['Fedora, Arch', `sudo trust anchor --store ${file}`, `sudo trust anchor --remove ${file}`],
    ],
    darwin: [
      ['macOS', `security add-trusted-cert -p ssl -k ${keychain} ${file}`, `security delete-certificate -t -Z ${sha1}`],
    ],
    win32: [['Windows', `certutil -user -addstore Root ${file}`, `certutil -user -delstore Root ${sha1}`]],
  };
  return [
    ['One command', `curl --cacert ${file} …`, 'leave the flag out'],
    ['A browser', 'import the certificate under Authorities in its settings', 'delete it there'],
    ...(systems[process.platform] ?? []),
  ];
}

async function show(given: string): Promise<void> {
  const { filesOf, readAuthority } = await loadAuthority();
  const folder = resolve(given);
  const { pems, notAfter } = readAuthority(folder, read);
  const certificate = new X509Certificate(pems.cert);
  const { cert, key } = filesOf(folder);
  const lines = [
    `Name:        ${certificate.subject.replace(/^CN=/, '')}`,
    `Certificate: ${cert}`,
    `SHA-256:     ${certificate.fingerprint256}`,
    `${notAfter < Date.now() ? 'Expired' : 'Expires'}:     ${new Date(notAfter).toISOString().slice(0, 10)}`,
    '',
    `Whoever reads ${key} can pose as any site to a program that trusts this certificate.`,
    'winnow never installs it. Trust it in as few places as you can:',
    ...storesFor(cert, certificate).flatMap(([store, trust, untrust]) => [
      '',
      store,
      `  trust:   ${trust}`,
      `  untrust: ${untrust}`,
    ]),
    '',
    "In the client's config:",
    `  intercept: { hosts: [example.org], authority: ${JSON.stringify(folder)} }`,
  ];
  process.stdout.write(lines.map((line) => `${escapeControls(line)}\n`).join(''));
}

async function make(folder: string): Promise<void> {
  const { cert, key } = (await loadAuthority()).filesOf(folder);
  if (existsSync(cert) || existsSync(key)) {
    throw new UsageError(`${folder} has an authority already: untrust it and delete its files, or name another folder`);
  }
  const pems = await (await import('../device/intercept/signing.ts')).makeAuthority();
  try {
    await mkdir(folder, { recursive: true, mode: 0o700 });
    await writeFile(key, pems.key, { flag: 'wx', mode: 0o600, flush: true });
    await writeFile(cert, pems.cert, { flag: 'wx', mode: 0o644, flush: true }).catch(async (error) => {
      await rm(key);
      throw error;
    });
  } catch (error) {
    throw new Error(`cannot write to ${folder} (${codeOf(error) ?? messageOf(error)})`);
  }
  await show(folder);
}

export function addCa(program: Command): void {
  const ca = program
    .command('ca')
    .description("make this device's own certificate authority, for interception")
    .addHelpText('after', examples('winnow ca make ./authority', 'winnow ca show ./authority'));
  ca.command('make')
    .description('make an authority, and install it nowhere')
    .argument('<folder>', 'where its certificate and its key go')
    .addHelpText('after', examples('winnow ca make ./authority'))
    .action(make);
  ca.command('show')
    .description('print its fingerprint, and how to trust and untrust it')
    .argument('<folder>', 'the folder that it was made in')
    .addHelpText('after', examples('winnow ca show ./authority'))
    .action(show);
}

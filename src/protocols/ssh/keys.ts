// Private keys: a user's or a host's from a file, and the host key that we make ourselves.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { ParsedKey } from 'ssh2';
import { UsageError } from '../../base/errors.ts';
import { replacePrivately, whyUnreadable } from '../../base/files.ts';
import { decodeText } from '../../base/text.ts';
import { fingerprintOf } from './fingerprint.ts';
import { utils } from './library.ts';

const HOST_KEY_FILE = 'ssh_host_ed25519_key';

export interface HostKey {
  readonly key: ParsedKey;
  readonly fingerprint: string;
}

export function parsePrivateKey(file: Buffer, passphrase?: string): ParsedKey {
  const saved = decodeText(file, 'the key').trim();
  // A copy from a terminal has spaces after its lines. In a PuTTY key they may belong to the comment, which is signed.
  const text = saved.startsWith('-----') ? saved.replace(/[ \t]+$/gm, '') : saved;
  const key: ParsedKey | Error | undefined = utils.parseKey(text, passphrase);
  if (key instanceof Error) throw new UsageError(`this is no usable SSH private key: ${key.message}`);
  if (!key?.isPrivateKey()) throw new UsageError('this is no private key: name the file without .pub');
  return key;
}

export function hostKeyOf(file: Buffer): HostKey {
  const key = parsePrivateKey(file);
  return { key, fingerprint: fingerprintOf(key.getPublicSSH()) };
}

export function generateHostKey(): Buffer {
  for (;;) {
    const text = utils.generateKeyPairSync('ed25519').private;
    // ssh2 cannot read back about one in 150 of its own keys.
    if (!(utils.parseKey(text) instanceof Error)) return Buffer.from(text);
  }
}

async function readOrMake(stateFolder: string | undefined): Promise<HostKey> {
  if (stateFolder === undefined) return hostKeyOf(generateHostKey());
  const path = join(stateFolder, HOST_KEY_FILE);
  try {
    if (!existsSync(path)) await replacePrivately(path, generateHostKey());
    return hostKeyOf(readFileSync(path));
  } catch (error) {
    // A new key would lock out every client, so a damaged one is left for its owner to restore.
    throw new UsageError(`cannot use the host key ${path}: ${whyUnreadable(error)}`);
  }
}

/** By folder, so that two inbounds cannot each make a key. */
const kept = new Map<string | undefined, Promise<HostKey>>();

/** Made on first use. Without a folder, it lasts as long as the process. */
export function keptHostKey(stateFolder: string | undefined): Promise<HostKey> {
  const hostKey = kept.get(stateFolder) ?? readOrMake(stateFolder);
  kept.set(stateFolder, hostKey);
  hostKey.catch(() => kept.delete(stateFolder));
  return hostKey;
}

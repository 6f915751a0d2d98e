// The server's self-signed certificate. Another process makes it, since a library that is loaded stays in memory.
import { execFile } from 'node:child_process';
import { extname } from 'node:path';
import { promisify } from 'node:util';
import type { Pems } from '../../carriers/tls/pems.ts';
import type { Store } from '../store/store.ts';

const MAKER = new URL(`../../carriers/tls/self-signed${extname(import.meta.url)}`, import.meta.url).href;
const PROGRAM = `const [, maker, ...hosts] = process.argv;
console.log(JSON.stringify(await (await import(maker)).makeSelfSigned(hosts)));`;
const TIMEOUT_MS = 60_000;

async function make(hosts: readonly string[]): Promise<Pems> {
  // Source needs its loader. Other flags, such as a debugger's, are for this process alone.
  const loader = MAKER.endsWith('.ts') ? process.execArgv : [];
  const words = [...loader, '--input-type=module', '--eval', PROGRAM, '--', MAKER, ...hosts];
  try {
    return JSON.parse((await promisify(execFile)(process.execPath, words, { timeout: TIMEOUT_MS })).stdout);
  } catch {
    // A sandbox may forbid other processes.
    return (await import('../../carriers/tls/self-signed.ts')).makeSelfSigned(hosts);
  }
}

/** The stored one, which is made if there is none. */
export async function ownCertificate(store: Store, host: string): Promise<Pems> {
  const stored = (await store.settings()).certificate;
  if (stored) return stored;
  const made = await make([host, 'localhost', '127.0.0.1']);
  return (await store.updateSettings(({ certificate = made }) => ({ certificate }))).certificate ?? made;
}

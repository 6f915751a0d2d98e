// Another process makes a self-signed certificate, since a library that is loaded stays in memory.
import { execFile } from 'node:child_process';
import { extname } from 'node:path';
import { promisify } from 'node:util';
import type { Pems } from './pems.ts';

const MAKER = new URL(`./self-signed${extname(import.meta.url)}`, import.meta.url).href;
const PROGRAM = `const [, maker, ...hosts] = process.argv;
console.log(JSON.stringify(await (await import(maker)).makeSelfSigned(hosts)));`;
const TIMEOUT_MS = 60_000;

export async function makeApart(hosts: readonly string[]): Promise<Pems> {
  // Source needs its loader. Other flags, such as a debugger's, are for this process alone.
  const loader = MAKER.endsWith('.ts') ? process.execArgv : [];
  const words = [...loader, '--input-type=module', '--eval', PROGRAM, '--', MAKER, ...hosts];
  try {
    return JSON.parse((await promisify(execFile)(process.execPath, words, { timeout: TIMEOUT_MS })).stdout);
  } catch {
    // A sandbox may forbid other processes.
    return (await import('./self-signed.ts')).makeSelfSigned(hosts);
  }
}

// Runs the system's network tools. We are usually root here, so there is no shell and no search of relative folders.
import { spawn } from 'node:child_process';
import { accessSync, constants, statSync } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';
import { UsageError } from '../base/errors.ts';

const SYSTEM_FOLDERS = ['/usr/local/sbin', '/usr/sbin', '/sbin'];
const PACKAGES: Record<string, string> = { ip: 'iproute2 (ip-full on OpenWrt)', nft: 'nftables' };
const TIMEOUT_MS = 120_000;
const MAX_OUTPUT_BYTES = 256 << 20;
const MAX_COMPLAINT_CHARACTERS = 2000;

/** A tool ran and refused. `complaint` is the start of its standard error, in English. */
export class ToolError extends Error {
  readonly complaint: string;

  constructor(name: string, complaint: string) {
    super(`${name} failed: ${complaint}`);
    this.complaint = complaint;
  }
}

function isProgram(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

export function findTool(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(delimiter).filter(isAbsolute), ...SYSTEM_FOLDERS];
  return folders.map((folder) => join(folder, name)).find(isProgram);
}

/** Gives the standard output. Rejects with a UsageError if the tool is missing, and a ToolError if it fails. */
export function runTool(name: string, args: readonly string[], input = ''): Promise<string> {
  return new Promise((resolve, reject) => {
    const path = findTool(name);
    if (!path) throw new UsageError(`the program "${name}" is missing: install ${PACKAGES[name] ?? 'it'}`);
    const child = spawn(path, args, { env: { ...process.env, LC_ALL: 'C' }, timeout: TIMEOUT_MS });
    const output: Buffer[] = [];
    let outputBytes = 0;
    let complaint = '';
    child.stdout.on('data', (chunk: Buffer) => {
      outputBytes += chunk.length;
      if (outputBytes > MAX_OUTPUT_BYTES) child.kill();
      else output.push(chunk);
    });
    child.stderr.on('data', (chunk: Buffer) => {
      complaint = `${complaint}${chunk}`.slice(0, MAX_COMPLAINT_CHARACTERS);
    });
    child.on('error', reject).on('close', (status, signal) => {
      if (outputBytes > MAX_OUTPUT_BYTES) reject(new ToolError(name, 'it printed too much'));
      else if (status === 0) resolve(Buffer.concat(output).toString());
      else reject(new ToolError(name, complaint.trim() || `it ended with ${signal ?? `status ${status}`}`));
    });
    // A tool that stops reading says why in its status.
    child.stdin.on('error', () => {}).end(input);
  });
}

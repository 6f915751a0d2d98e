// Says what this machine or process lacks for a feature of this folder, before a system call fails obscurely.
import { readFileSync } from 'node:fs';
import { UsageError } from '../base/errors.ts';
import { dataPath } from '../net/core.ts';

/** Their bits, from linux/capability.h. */
const CAPABILITIES = { CAP_NET_BIND_SERVICE: 10n, CAP_NET_ADMIN: 12n, CAP_NET_RAW: 13n };

export type Capability = keyof typeof CAPABILITIES;

/** Linux is always needed. */
export type Need = 'core' | Capability;

export function hasCapability(capability: Capability): boolean {
  let status: string;
  try {
    status = readFileSync('/proc/self/status', 'latin1');
  } catch {
    return process.geteuid?.() === 0;
  }
  const effective = BigInt(`0x${/^CapEff:\s*([\da-f]+)$/m.exec(status)?.[1] ?? 0}`);
  return ((effective >> CAPABILITIES[capability]) & 1n) === 1n;
}

/** Throws unless every need is met, and names all that are not. `feature` opens the message, as in "a tun inbound". */
export function requireDevice(feature: string, needs: readonly Need[]): void {
  if (process.platform !== 'linux') throw new UsageError(`${feature} needs Linux, and this is ${process.platform}`);
  const missing: string[] = [];
  if (needs.includes('core') && dataPath.name !== 'native') missing.push(`the native core (${dataPath.reason})`);
  const lacking = needs.filter((need) => need !== 'core' && !hasCapability(need));
  if (lacking.length > 0) missing.push(`root or ${lacking.join(' and ')}`);
  if (missing.length > 0) throw new UsageError(`${feature} needs ${missing.join(', and ')}`);
}

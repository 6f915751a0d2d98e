// Callers may have no types, and a misspelt option must not mean that a protection is off.
import { nearest } from '../base/nearest.ts';
import { type Address, parseHost } from '../net/address.ts';
import { failingAs, libraryError } from './errors.ts';

export function checkOptions(options: unknown, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null) throw libraryError('EINVAL', 'the options have to be an object');
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown === undefined) return;
  const near = nearest(unknown, known);
  const advice = near ? `did you mean "${near}"?` : `the options are ${known.join(', ')}`;
  throw libraryError('EINVAL', `unknown option "${unknown}": ${advice}`);
}

export function checkText(value: unknown, name: string): string {
  if (typeof value === 'string') return value;
  throw libraryError('EINVAL', `${name} has to be a string`);
}

export function checkFunction(value: unknown, name: string): void {
  if (typeof value !== 'function') throw libraryError('EINVAL', `${name} has to be a function`);
}

/** The controller is often given in its place. */
export function checkSignal(signal: unknown): void {
  if (signal === undefined || typeof (signal as AbortSignal | null)?.throwIfAborted === 'function') return;
  throw libraryError('EINVAL', 'signal has to be an AbortSignal');
}

/** Spelt as the rules and the target policy expect it. No message repeats it, since one may be logged. */
export function readTarget(target: Address): Address {
  return failingAs('EINVAL', () => {
    const { host, port } = target ?? {};
    if (!Number.isInteger(port) || port < 1 || port > 0xffff) throw new Error("a target's port is from 1 to 65535");
    try {
      return { host: parseHost(checkText(host, 'host')), port };
    } catch {
      throw new Error("a target's host is a name in ASCII or an IP address");
    }
  });
}

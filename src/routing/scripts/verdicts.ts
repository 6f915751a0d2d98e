// How a script's word on an address joins that of the rules. Loaded without scripts too, so it imports no code.
import type { Address } from '../../net/address.ts';
import type { Routes } from '../steering.ts';
import type { AddressVerdict, Caller, Scripts } from './hooks.ts';

/** A failure, which has been logged, is a block. */
export function addressVerdict(
  scripts: Scripts | undefined,
  caller: Caller,
  target: Address,
  network: 'tcp' | 'udp',
): AddressVerdict {
  try {
    return scripts?.has('onAddress') ? scripts.onAddress(caller, target, network) : { target };
  } catch {
    return { block: true, target };
  }
}

/** Nothing for the default. */
export function chosenOutbound({ ways }: Routes, byRule?: string, byScript?: string): string | undefined {
  return byRule !== undefined && ways.get(byRule)?.step.type === 'block' ? byRule : (byScript ?? byRule);
}

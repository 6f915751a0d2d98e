// Brook itself. No package registry serves it, so WINNOW_BROOK has to name a copy.
import { readFileSync } from 'node:fs';
import { nextAddress, startListener } from './process.ts';

export const BROOK = process.env.WINNOW_BROOK;

/** Its QUIC commands raise a limit of the whole system with `sysctl`. Without a PATH they do not find that. */
const CONFINED = [
  ...(process.getuid() === 0 && isRealRoot() ? ['--reuid=65534', '--regid=65534', '--clear-groups'] : []),
  'env',
  'PATH=',
];

function isRealRoot() {
  return /^\s*0\s+0\s+4294967295/.test(readFileSync('/proc/self/uid_map', 'latin1'));
}

/** `args(at)` gives its arguments for the address at which it has to listen. */
export function startBrook(args, networks = ['tcp', 'udp']) {
  if (!BROOK) throw new Error('set WINNOW_BROOK to the path of the brook program');
  const address = nextAddress();
  const words = ['--pdeathsig', 'KILL', ...CONFINED, BROOK, ...args(`${address.host}:${address.port}`)];
  return startListener('setpriv', address, () => words, networks);
}

// The password in front of a folder. Its answers say nothing of what is behind it.
import { Allowance } from '../../base/allowance.ts';
import { networkOf } from '../../net/ip.ts';
import { type Field, fieldValue, type Refusal, readBasic, refusal } from '../http/codec.ts';
import { Users } from '../proxy/users.ts';

/** By address only: an overall limit would let anybody shut everybody out. */
const GUESSES = 10;
const PERIOD_MS = 15 * 60_000;
const NO_NAME = Buffer.alloc(0);
const PASSWORD_NEEDED = refusal(401, 'Unauthorized', ['WWW-Authenticate', 'Basic realm="Restricted", charset="UTF-8"']);

/** The lock gives the answer for a request that may not pass. */
export function createLock(password: string): (host: string, request: Field[]) => Refusal | undefined {
  const users = new Users([{ name: '', password }]);
  const guesses = new Allowance(GUESSES, PERIOD_MS);
  return (host, request) => {
    const network = networkOf(host);
    const waitSeconds = Math.ceil(guesses.waitOf(network) / 1000);
    // Before the comparison, or the answer would still tell a right guess from a wrong one.
    if (waitSeconds > 0) return refusal(429, 'Too Many Requests', ['Retry-After', String(waitSeconds)]);
    const offered = readBasic(fieldValue(request, 'authorization'));
    if (!offered) return PASSWORD_NEEDED;
    if (users.identify({ ...offered, name: NO_NAME }) !== undefined) return undefined;
    guesses.spend(network);
    return PASSWORD_NEEDED;
  };
}

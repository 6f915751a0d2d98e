// Whether rules that came after a connection was dialled block it.
import type { Flow } from '../net/inbound.ts';
import { ipFamily } from '../net/ip.ts';
import type { Resolver } from '../net/resolver.ts';
import type { TcpStream } from '../net/sockets/types.ts';
import type { Stream } from '../net/stream.ts';
import type { Routes } from './steering.ts';

/**
 * It asks no name server, since it runs for every connection at once: a name stands for the address that `direct` is
 * connected to. What cannot be told that way goes on, as does all that a script may have steered.
 */
export async function isBlockedNow(
  { rules, scripts, ways }: Routes,
  inbound: string,
  { target, key, source }: Flow,
  direct: Stream | undefined,
): Promise<boolean> {
  if (scripts?.has('onAddress')) return false;
  let lacksAddress = false;
  const resolver: Resolver = {
    preferred: 4,
    lookup(_name, family) {
      const host = (direct as Partial<TcpStream> | undefined)?.remote?.host;
      lacksAddress = host === undefined;
      return host !== undefined && ipFamily(host) === family ? [host] : [];
    },
  };
  const match = await rules.match({ target, network: 'tcp', inbound, key, source: source.host }, resolver);
  return !lacksAddress && !match?.doubt && ways.get(match?.use ?? '')?.step.type === 'block';
}

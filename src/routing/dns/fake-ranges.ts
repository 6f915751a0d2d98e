// The networks that fake addresses come from.
import { UsageError } from '../../base/errors.ts';
import { type Network, parseNetwork } from '../../net/cidr.ts';

export interface FakeRanges {
  readonly range: string;
  readonly range6: string;
}

interface Asking {
  readonly dns?: { readonly fake?: Partial<FakeRanges> };
  readonly inbounds?: Record<string, { readonly type: string; readonly fake?: unknown; readonly fakeDns?: unknown }>;
}

/** Nothing if the config has no fake DNS. The defaults are set aside for benchmarks (RFC 2544 and RFC 5180). */
export function fakeRangesOf({ dns, inbounds = {} }: Asking): FakeRanges | undefined {
  if (!dns?.fake && !Object.values(inbounds).some(({ fake, fakeDns }) => fake || fakeDns)) return undefined;
  return { range: dns?.fake?.range ?? '198.19.0.0/16', range6: dns?.fake?.range6 ?? '2001:2:0:19::/64' };
}

function parseRange(text: string, family: 4 | 6, widest: number, narrowest: number): Network {
  const network = parseNetwork(text);
  const prefix = Number(text.split('/')[1]);
  if (network.first.length === (family === 4 ? 2 : 8) && prefix >= widest && prefix <= narrowest) return network;
  throw new UsageError(`"${text}" is not an IPv${family} network with a prefix from /${widest} to /${narrowest}`);
}

export const parseFakeRange = (text: string): Network => parseRange(text, 4, 8, 30);

/** A name's IPv6 address ends in the 32 bits of its IPv4 address. */
export const parseFakeRange6 = (text: string): Network => parseRange(text, 6, 16, 96);

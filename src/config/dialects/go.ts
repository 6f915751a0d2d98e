// What programs written in Go mean by a time and by an address to listen on.
import { UsageError } from '../../base/errors.ts';
import { formatAddress, parseAddress } from '../../net/address.ts';
import { isUnspecified } from '../../net/ip.ts';

const MILLISECONDS = { ns: 1e-6, us: 1e-3, µs: 1e-3, μs: 1e-3, ms: 1, s: 1e3, m: 60e3, h: 3600e3 };
const TERM = /(\d+(?:\.\d*)?|\.\d+)(ns|[uµμm]?s|m|h)/g;

/** From 1m30s to a native time. Nothing for zero, which asks for the default. */
export function fromGoDuration(text: string): string | undefined {
  if (text !== '0' && (text.length > 64 || text === '' || text.replace(TERM, '') !== '')) {
    throw new UsageError(`"${text}" is not a time: write it with units, as in 500ms, 10s or 1m30s`);
  }
  let sum = 0;
  for (const [, amount, unit] of text.matchAll(TERM)) {
    sum += Number(amount) * MILLISECONDS[unit as keyof typeof MILLISECONDS];
  }
  if (sum === 0) return undefined;
  const ms = Math.max(Math.round(sum), 1);
  return ms % 1000 === 0 ? `${ms / 1000}s` : `${ms}ms`;
}

/** Go listens on both families for 0.0.0.0 too. */
export function fromGoListen(text: string): string {
  const address = parseAddress(text, '::');
  return isUnspecified(address.host) ? `:${address.port}` : formatAddress(address);
}

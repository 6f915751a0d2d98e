// A server that checks the time says nothing to a client whose clock is wrong. A web server's Date header does.
import { fetchVia } from '../carriers/fetch.ts';
import type { ClientCarrierOptions } from '../carriers/schemas.ts';
import { type Address, formatAddress } from '../net/address.ts';
import type { Dialer } from '../net/dialer.ts';
import { attempt, type Examination, through } from './reach.ts';

export interface ClockReading {
  /** By how many seconds this machine is ahead. */
  readonly ahead: number;
  readonly of: 'the server' | 'the target' | '--clock-from';
}

/** The header was written at some time in the last `ms`, and cut to the second. This is the least offset that fits. */
export function readingOf(date: string | undefined, ms: number, of: ClockReading['of']): ClockReading | undefined {
  const most = Date.now() - Date.parse(date ?? '');
  if (Number.isNaN(most)) return undefined;
  return { ahead: Math.trunc((most < 0 ? most : Math.max(0, most - ms - 1000)) / 1000), of };
}

export async function askClock(
  via: Dialer,
  url: URL | string,
  of: ClockReading['of'],
  { timeoutMs }: Examination,
): Promise<ClockReading | undefined> {
  const reply = await attempt(timeoutMs, (cancellation) =>
    fetchVia(via, url, { cancellation, method: 'HEAD', maxBytes: 0 }),
  );
  return 'value' in reply ? readingOf(reply.value.headers.date, reply.ms, of) : undefined;
}

/** Only a port that looks like a web server's is asked, and within whatever hides its handshake, such as a split. */
export async function askServerClock(
  server: Address,
  carriers: readonly ClientCarrierOptions[],
  exam: Examination,
): Promise<ClockReading | undefined> {
  const web = carriers.findIndex(({ type }) => type === 'tls' || type === 'websocket');
  const first = carriers[web];
  if (!first) return undefined;
  const way = [...carriers.slice(0, web), ...(first.type === 'tls' ? [{ ...first, alpn: undefined }] : [])];
  return through(way, server, exam, (via) => askClock(via, `http://${formatAddress(server)}/`, 'the server', exam));
}

export const describeClock = ({ ahead, of }: ClockReading): string =>
  ahead === 0
    ? `this machine's clock agrees with that of ${of}`
    : `this machine's clock is ${Math.abs(ahead)} s ${ahead > 0 ? 'ahead of' : 'behind'} that of ${of}`;

// What passes through a tunnel: a request, a download and a datagram.
import { randomBytes } from 'node:crypto';
import { type Fetched, fetchVia } from '../carriers/fetch.ts';
import { type Address, formatAddress } from '../net/address.ts';
import type { Dialer } from '../net/dialer.ts';
import { withLayer } from '../routing/outbounds/layered.ts';
import type { Finding } from './findings.ts';
import { attempt, type Outcome } from './reach.ts';

const MAX_DOWNLOAD_BYTES = 16 * 1024 * 1024;
/** Less shows the delay, and not the speed. */
const LEAST_DOWNLOAD_BYTES = 256 * 1024;
const DATAGRAMS = 4;
/** After the id: recursion desired, and one question, for the root's SOA record. */
const QUERY = Buffer.from('010000010000000000000000060001', 'hex');

export interface Exchange {
  readonly outcome: Outcome<Fetched>;
  /** Bytes from the target, which show that the tunnel works even if they are no good answer. */
  readonly received: number;
  readonly ms: number;
}

export async function request(tunnel: Dialer, url: URL, method: 'HEAD' | 'GET', timeoutMs: number): Promise<Exchange> {
  const volume = { sent: 0, received: 0 };
  const counted = withLayer(tunnel, (stream) => Object.assign(stream, { volume }));
  const startedAt = performance.now();
  const outcome = await attempt(timeoutMs, (cancellation) =>
    fetchVia(counted, url, { cancellation, method, maxBytes: MAX_DOWNLOAD_BYTES }),
  );
  return { outcome, received: volume.received, ms: performance.now() - startedAt };
}

export async function measureDelay(tunnel: Dialer, url: URL, timeoutMs: number): Promise<Finding> {
  const times: number[] = [];
  while (times.length < 3) {
    const { outcome } = await request(tunnel, url, 'HEAD', timeoutMs);
    if ('ms' in outcome) times.push(outcome.ms);
    else {
      const advice = 'The way is unsteady, or a filter cuts it off after the first connections.';
      return { check: 'delay', status: 'warning', detail: 'a repeated request failed', advice };
    }
  }
  const ms = times.sort((a, b) => a - b)[1];
  return { check: 'delay', status: 'ok', detail: 'a new connection and a request, the median of three', ms };
}

export async function measureSpeed(tunnel: Dialer, url: URL, timeoutMs: number): Promise<Finding> {
  const { outcome, received, ms } = await request(tunnel, url, 'GET', timeoutMs);
  if (received >= LEAST_DOWNLOAD_BYTES) {
    const bitsPerSecond = Math.round((received * 8000) / ms);
    const detail = `${(bitsPerSecond / 1e6).toFixed(1)} Mbit/s down, over ${(received / 1e6).toFixed(1)} MB`;
    return { check: 'speed', status: 'ok', detail, bitsPerSecond };
  }
  if ('error' in outcome) {
    const advice = 'The way is very slow, or a filter stops connections after their first bytes.';
    return { check: 'speed', status: 'warning', detail: `the download stopped after ${received} bytes`, advice };
  }
  const advice = 'Give --target the address of a large file.';
  return { check: 'speed', status: 'unknown', detail: 'the target sends too little to measure', advice };
}

export async function checkUdp(tunnel: Dialer, target: Address | undefined, timeoutMs: number): Promise<Finding> {
  if (!tunnel.openPackets) {
    const advice =
      'Calls and games need it. For an ss:// link to a winnow server, "connect --mux" carries it inside the stream.';
    return { check: 'udp', status: 'warning', detail: 'this kind of link carries no UDP', advice };
  }
  if (!target) return { check: 'udp', status: 'unknown', detail: 'not tried', advice: 'Give --udp-target.' };
  const [conn, id] = [tunnel.openPackets({}), randomBytes(2)];
  const send = (): boolean => conn.send(Buffer.concat([id, QUERY]), target);
  const timer = setInterval(send, timeoutMs / DATAGRAMS);
  const outcome = await attempt(
    timeoutMs,
    () =>
      new Promise<void>((resolve, reject) => {
        conn.attach({ onPacket: (bytes) => id.equals(bytes.subarray(0, 2)) && resolve(), onClose: reject });
        send();
      }),
  );
  clearInterval(timer);
  conn.close();
  if ('ms' in outcome) return { check: 'udp', status: 'ok', detail: 'a datagram came back', ms: outcome.ms };
  return {
    check: 'udp',
    status: 'warning',
    detail: `no datagram came back from ${formatAddress(target)}`,
    advice:
      'That target may be silent. Otherwise open the server\'s port for UDP, or with a winnow server use "connect --mux".',
  };
}

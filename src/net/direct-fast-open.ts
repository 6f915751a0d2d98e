// With Fast Open a dial succeeds before anything is sent. When the handshake then fails, an ordinary dial takes over:
// it tries every address of the name, and its failure reaches the layers above as a LateDialError.
import { BoundedMap } from '../base/bounded-map.ts';
import { Deadlines } from '../base/deadlines.ts';
import { asError, codeOf } from '../base/errors.ts';
import { formatAddress } from './address.ts';
import { withTimeout } from './cancellation.ts';
import type { Dialer } from './dialer.ts';
import { LateDialError, ResendingStream } from './resending.ts';
import type { TcpStream } from './sockets/types.ts';

/** Long enough for the kernel's first repeat of the SYN, which goes without data. */
const HANDSHAKE_MS = 2000;
const ORDINARY_DIAL_MS = 10_000;
/** For how long a target is dialled the ordinary way after that was needed. */
const PAUSE_MS = 60_000;
const MAX_PAUSED_TARGETS = 256;
/** Only an established connection fails with these. */
const AFTER_HANDSHAKE = ['ECONNRESET', 'EPIPE'];

const patience = new Deadlines(HANDSHAKE_MS);

export function withFastOpen(connect: Dialer['connect']): Dialer['connect'] {
  const pausedUntil = new BoundedMap<string, number>(MAX_PAUSED_TARGETS);
  return async (target, options) => {
    const { permits, asker } = options;
    const key = formatAddress(target);
    const isPaused = (pausedUntil.get(key) ?? 0) > performance.now();
    const first = (await connect(target, isPaused ? { ...options, sendsAtOnce: false } : options)) as TcpStream;
    if (!first.isHandshaking) return first;

    let hasMoved = false;
    return new ResendingStream(first, {
      patience,
      wants: (error) => !hasMoved && first.isHandshaking === true && !AFTER_HANDSHAKE.includes(codeOf(error) ?? ''),
      redial(parent) {
        hasMoved = true;
        pausedUntil.set(key, performance.now() + PAUSE_MS);
        return withTimeout(ORDINARY_DIAL_MS, parent, (cancellation) =>
          connect(target, { cancellation, permits, asker }),
        ).catch((error) => Promise.reject(new LateDialError(asError(error))));
      },
    });
  };
}

// What every outbound does alike to reach its server.
import { asError } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import type { Cancellation } from '../../net/cancellation.ts';
import type { Dialer, DialOptions } from '../../net/dialer.ts';
import { aboutServer } from '../../net/errors.ts';
import type { Stream } from '../../net/stream.ts';

/** For a protocol whose client speaks at once. */
export function dialServer(via: Dialer, server: Address, { cancellation, asker }: DialOptions): Promise<Stream> {
  return via.connect(server, { cancellation, asker, sendsAtOnce: true }).catch((error) => {
    throw aboutServer(error);
  });
}

/** Runs a part of a handshake. If that fails or is cancelled, the stream is aborted. */
export async function negotiate<T>(
  stream: Stream,
  cancellation: Cancellation | undefined,
  talk: () => Promise<T>,
): Promise<T> {
  const unlink = cancellation?.onCancel((reason) => stream.abort(reason));
  try {
    return await talk();
  } catch (error) {
    stream.abort(asError(error));
    throw error;
  } finally {
    unlink?.();
  }
}

import type { Address } from '../../net/address.ts';

/** A request for this opens a session. Any other server fails to dial it at once, and asks no name server. */
export const SESSION_TARGET: Address = { host: '0.0.0.0', port: 0 };

export function isSessionTarget({ host, port }: Address): boolean {
  return port === SESSION_TARGET.port && host === SESSION_TARGET.host;
}

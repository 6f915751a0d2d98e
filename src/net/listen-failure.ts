import { codeOf, messageOf } from '../base/errors.ts';

const ADVICE: Record<string, string> = {
  EADDRINUSE: 'another program uses that port',
  EADDRNOTAVAIL: 'this machine does not have that address',
  EACCES: 'ports below 1024 need root or CAP_NET_BIND_SERVICE',
  EAFNOSUPPORT: 'this machine has no IPv6',
};

/** Why a port could not be opened, in an operator's words. */
export const whyNotListening = (error: unknown): string => ADVICE[codeOf(error) ?? ''] ?? messageOf(error);

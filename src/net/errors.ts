/** Failures of our own. Those of the system keep their codes, such as ECONNREFUSED. */
export type NetErrorCode =
  | 'EBLOCKED' // the target policy, a rule or a limit refuses it
  | 'ECANCELED'
  | 'ECONNREFUSED'
  | 'ECONNRESET'
  | 'EHOSTUNREACH'
  | 'ENETUNREACH'
  | 'ENOTFOUND' // the name has no address
  | 'EPROTO' // the peer broke the protocol
  | 'ETIMEDOUT'
  | 'EUNSUPPORTED'; // the outbound cannot carry this kind of traffic

export class NetError extends Error {
  readonly code: NetErrorCode;

  constructor(code: NetErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

export function blockedTarget(): NetError {
  return new NetError('EBLOCKED', 'the target policy refuses this address');
}

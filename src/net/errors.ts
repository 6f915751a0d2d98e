/** Failures of our own. Those of the system keep their codes, such as ECONNREFUSED. */
export type NetErrorCode =
  | 'EAUTH' // a proxy refuses our credentials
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

/** What a working proxy reports about the target that it was asked for. */
export class TargetError extends NetError {
  readonly isAboutTarget = true;
}

/** For a failure to reach an outbound's own server: to the hop before, that server was the target. */
export function aboutServer(error: unknown): unknown {
  return error instanceof TargetError ? new NetError(error.code, error.message, { cause: error }) : error;
}

export function loginRefused(hasCredentials: boolean): NetError {
  return new NetError('EAUTH', `the proxy ${hasCredentials ? 'refuses the' : 'needs a'} user name and password`);
}

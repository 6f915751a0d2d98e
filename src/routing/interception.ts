// What the router knows of interception: `Routes.interceptor`. The work is in device/intercept/.
import type { Address } from '../net/address.ts';
import type { Dialer } from '../net/dialer.ts';
import type { Stream } from '../net/stream.ts';
import type { Caller, Scripts } from './scripts/hooks.ts';

export interface Intercepted {
  /** From `Interceptor.find`. */
  readonly name: string;
  readonly caller: Caller;
  /** The way to the real host, and where it is. */
  readonly dialer: Dialer;
  readonly target: Address;
  /** Those of the running config. */
  scripts(): Scripts | undefined;
}

export interface Interceptor {
  /** `host` in its plain spelling, if the config names it. */
  find(host: string, port: number): string | undefined;
  /** Whether any host is named with this port. */
  watches(port: number): boolean;
  /** What the client talks to in place of the host. */
  open(intercepted: Intercepted): Stream;
}

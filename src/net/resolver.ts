import { asError } from '../base/errors.ts';
import { NetError } from './errors.ts';

export type Family = 4 | 6;
/** IP addresses as `canonicalHost` spells them. */
export type Hosts = readonly string[];

export interface Resolver {
  /** The family to try first. It sets the order only. */
  readonly preferred: Family;
  /**
   * A name's addresses of one family, without a promise when they are known. The list is empty when there are none; a
   * rejection means that nobody could tell. Never throws. `asker` is as in `DialOptions`.
   */
  lookup(name: string, family: Family, asker?: string): Hosts | Promise<Hosts>;
}

/** How long the other family's answer waits for the preferred one's (RFC 8305, section 3). */
const RESOLUTION_DELAY_MS = 50;

export interface AddressSink {
  /** Called once for each family that has addresses. */
  found(hosts: Hosts): void;
  /** The last call. `error` says why, if nothing was found. */
  done(error?: Error): void;
}

/** Looks up both families at once. What the resolver knows already reaches `sink` before this returns. */
export function findAddresses(resolver: Resolver, name: string, asker: string | undefined, sink: AddressSink): void {
  let unanswered = 2;
  let foundAny = false;
  let failure: Error | undefined;
  let held: Hosts = [];
  let timer: NodeJS.Timeout | undefined;

  function pass(hosts: Hosts): void {
    if (hosts.length === 0) return;
    foundAny = true;
    sink.found(hosts);
  }

  function release(): void {
    const hosts = held;
    held = [];
    clearTimeout(timer);
    pass(hosts);
  }

  function answered(family: Family, hosts: Hosts): void {
    if (--unanswered === 1 && family !== resolver.preferred) {
      held = hosts;
      timer = setTimeout(release, RESOLUTION_DELAY_MS);
      return;
    }
    pass(hosts);
    release();
    if (unanswered > 0) return;
    sink.done(foundAny ? undefined : (failure ?? new NetError('ENOTFOUND', 'the name has no address')));
  }

  for (const family of resolver.preferred === 4 ? ([4, 6] as const) : ([6, 4] as const)) {
    const answer = resolver.lookup(name, family, asker);
    if (answer instanceof Promise) {
      answer.then(
        (hosts) => answered(family, hosts),
        (error) => {
          failure ??= asError(error);
          answered(family, []);
        },
      );
    } else answered(family, answer);
  }
}

/** For callers that have only IP addresses, such as a resolver on its way to a name server. */
export const NO_NAMES: Resolver = { preferred: 4, lookup: () => [] };

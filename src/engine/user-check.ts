// Asks a service of the operator's who a login belongs to, as Brook's userAPI does. Whatever goes wrong is a refusal.
import { createHash } from 'node:crypto';
import { BoundedMap } from '../base/bounded-map.ts';
import type { Context } from '../base/context.ts';
import { ConfigError, codeOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { throttled } from '../base/throttle.ts';
import { parseDuration } from '../base/units.ts';
import { fetchVia } from '../carriers/fetch.ts';
import { listensOnLoopback } from '../net/address.ts';
import { withTimeout } from '../net/cancellation.ts';
import type { Dialer } from '../net/dialer.ts';
import { NetError } from '../net/errors.ts';
import type { UserCheckOptions } from '../protocols/proxy/schema.ts';
import type { Credentials } from '../protocols/proxy/users.ts';
import { EXTERNAL_PREFIX } from './keys.ts';

const VALID_FOR = '1h';
const INVALID_FOR = '30m';
const TIMEOUT = '10s';
/** A service that is down has not said no, so its users are not shut out for long. */
const FAILED_FOR_MS = 2000;
/** Of each of the two caches. They are apart, so that wrong guesses cannot push a user out. */
const MOST_REMEMBERED = 16_384;
const MOST_IN_FLIGHT = 64;
const MAX_REPLY_BYTES = 16 * 1024;
const ID = /^\P{Cc}{1,128}$/u;

interface Verdict {
  readonly id: string | undefined;
  readonly until: number;
}

function checkedUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol === 'https:' || (url?.protocol === 'http:' && listensOnLoopback(`${url.hostname}:1`))) return url;
  throw new ConfigError(['url'], 'passwords are sent there, so this needs an https:// URL, or http:// on loopback');
}

export class UserCheck {
  private readonly url: URL;
  private readonly validMs: number;
  private readonly invalidMs: number;
  private readonly timeoutMs: number;
  private readonly dialer: () => Dialer;
  private readonly context: Context;
  private readonly warn: Log['warn'];
  private readonly valid = new BoundedMap<string, Verdict>(MOST_REMEMBERED);
  private readonly invalid = new BoundedMap<string, Verdict>(MOST_REMEMBERED);
  private readonly inFlight = new Map<string, Promise<string | undefined>>();

  constructor(options: UserCheckOptions, dialer: () => Dialer, context: Context) {
    this.url = checkedUrl(options.url);
    this.validMs = parseDuration(options.validFor ?? VALID_FOR);
    this.invalidMs = parseDuration(options.invalidFor ?? INVALID_FOR);
    this.timeoutMs = parseDuration(options.timeout ?? TIMEOUT);
    this.dialer = dialer;
    this.context = context;
    this.warn = throttled(context.log.warn);
  }

  /** The user's id, or nothing. It never rejects. */
  async identify({ name, password }: Credentials): Promise<string | undefined> {
    // Now, since the bytes are borrowed.
    const query = { token: (password.length > 0 ? password : name).toString('hex'), user: name.toString() };
    const login = createHash('sha256').update(JSON.stringify(query)).digest('base64');
    const known = this.valid.get(login) ?? this.invalid.get(login);
    if (known && performance.now() < known.until) return known.id;
    let asking = this.inFlight.get(login);
    if (asking) return asking;
    if (this.inFlight.size >= MOST_IN_FLIGHT) {
      this.context.counters.add('userCheck.busy');
      return undefined;
    }
    asking = this.ask(query).then((verdict) => {
      this.inFlight.delete(login);
      this.valid.delete(login);
      this.invalid.delete(login);
      (verdict.id === undefined ? this.invalid : this.valid).set(login, verdict);
      return verdict.id;
    });
    this.inFlight.set(login, asking);
    return asking;
  }

  private async ask(query: Record<string, string>): Promise<Verdict> {
    const url = new URL(this.url);
    for (const [name, value] of Object.entries(query)) url.searchParams.set(name, value);
    try {
      const { status, body } = await withTimeout(this.timeoutMs, undefined, (cancellation) =>
        fetchVia(this.dialer(), url, { cancellation, maxBytes: MAX_REPLY_BYTES }),
      );
      if (status >= 500 || status === 429) throw new NetError('EPROTO', `status ${status}`);
      if (status !== 200) return { id: undefined, until: performance.now() + this.invalidMs };
      const id = body.toString().trim();
      if (!ID.test(id)) throw new NetError('EPROTO', 'the reply is not an id: one line of 1 to 128 characters');
      return { id: `${EXTERNAL_PREFIX}${id}`, until: performance.now() + this.validMs };
    } catch (error) {
      this.context.counters.add('userCheck.failed');
      this.warn('a user is refused, because the check of users has failed', {
        cause: codeOf(error),
        detail: error instanceof NetError ? error.message : undefined,
      });
      return { id: undefined, until: performance.now() + FAILED_FOR_MS };
    }
  }
}

// The way to a server, up to where its key is used: name, TCP, IPv6 and each carrier's handshake.
import type { Context } from '../base/context.ts';
import { codeOf, messageOf, UsageError } from '../base/errors.ts';
import { carryDialer } from '../carriers/index.ts';
import type { ClientCarrierOptions } from '../carriers/schemas.ts';
import type { Address } from '../net/address.ts';
import { type Cancellation, withTimeout } from '../net/cancellation.ts';
import type { Dialer } from '../net/dialer.ts';
import { ipFamily } from '../net/ip.ts';
import type { Family, Hosts, Resolver } from '../net/resolver.ts';
import { aboutCarrier, aboutTcp, type Note } from './findings.ts';

/** The others send nothing until the protocol does, so the key's check is theirs too. */
const WITH_HANDSHAKE = ['tls', 'websocket', 'http2', 'quic'];
const MAX_ADDRESSES = 3;

export interface Examination extends Context {
  readonly resolver: Resolver;
  readonly direct: Dialer;
  /** For each step. */
  readonly timeoutMs: number;
  readonly note: Note;
}

export type Outcome<T> = { readonly value: T; readonly ms: number } | { readonly error: unknown };

/** Ends in time even if `task` does not heed its cancellation. */
export function attempt<T>(ms: number, task: (cancellation: Cancellation) => Promise<T>): Promise<Outcome<T>> {
  const startedAt = performance.now();
  return withTimeout(ms, undefined, (cancellation) =>
    Promise.race([new Promise<never>((_, reject) => cancellation.onCancel(reject)), task(cancellation)]),
  ).then(
    (value) => ({ value, ms: Math.round(performance.now() - startedAt) }),
    (error) => ({ error }),
  );
}

const knock = (via: Dialer, server: Address, { timeoutMs }: Examination): Promise<Outcome<void>> =>
  attempt(timeoutMs, async (cancellation) => (await via.connect(server, { cancellation })).close());

async function checkName(host: string, exam: Examination): Promise<Record<Family, Hosts> | undefined> {
  if (ipFamily(host) !== 0) return { 4: [], 6: [], [ipFamily(host)]: [host] };
  const lookUp = (family: Family) => attempt(exam.timeoutMs, async () => exam.resolver.lookup(host, family));
  const answers = await Promise.all([lookUp(4), lookUp(6)]);
  const [four = [], six = []] = answers.map((answer) => ('value' in answer ? answer.value : []));
  if (four.length + six.length > 0) {
    exam.note({ check: 'name', status: 'ok', detail: `${host} is ${[...four, ...six].join(', ')}` });
    return { 4: four, 6: six };
  }
  const failure = answers.find((answer) => 'error' in answer);
  exam.note({
    check: 'name',
    status: 'failed',
    detail: failure ? `no name server answered for ${host} (${messageOf(failure.error)})` : `${host} has no address`,
    advice:
      "Check the spelling and this machine's connection. If the name is blocked, ask for a link with the address.",
  });
  return undefined;
}

async function checkTcp(hosts: Record<Family, Hosts>, port: number, exam: Examination): Promise<boolean> {
  async function best(family: Family): Promise<Outcome<void> | undefined> {
    const tried = hosts[family].slice(0, MAX_ADDRESSES);
    const outcomes = await Promise.all(tried.map((host) => knock(exam.direct, { host, port }, exam)));
    return outcomes.find((outcome) => 'ms' in outcome) ?? outcomes[0];
  }
  const [four, six] = await Promise.all([best(4), best(6)]);
  const outcome = (six && 'ms' in six && !(four && 'ms' in four) ? six : (four ?? six)) as Outcome<void>;
  if ('ms' in outcome) exam.note({ check: 'tcp', status: 'ok', detail: `port ${port} answers`, ms: outcome.ms });
  else exam.note({ check: 'tcp', status: 'failed', ...aboutTcp(outcome.error) });

  if (!six) exam.note({ check: 'ipv6', status: 'unknown', detail: 'the link leads to no IPv6 address' });
  else if ('ms' in six) exam.note({ check: 'ipv6', status: 'ok', detail: 'the server answers over IPv6', ms: six.ms });
  else {
    const isLocal = /ENETUNREACH|EADDRNOTAVAIL|EAFNOSUPPORT/.test(codeOf(six.error) ?? '');
    exam.note({
      check: 'ipv6',
      status: four ? 'warning' : 'failed',
      detail: isLocal ? 'this machine has no IPv6 route to the server' : `over IPv6, ${aboutTcp(six.error).detail}`,
      advice:
        'ms' in outcome
          ? 'winnow uses IPv4 by itself. Another app may need a link with the IPv4 address.'
          : 'Ask for a link with an IPv4 address, or try another network.',
    });
  }
  return 'ms' in outcome;
}

/** Runs `use` with a dialer that goes through `carriers`, and closes them. */
export async function through<T>(
  carriers: readonly ClientCarrierOptions[],
  server: Address,
  exam: Examination,
  use: (via: Dialer) => Promise<T>,
): Promise<T> {
  const { via, layers } = await carryDialer(carriers, { ...exam, via: exam.direct, server });
  for (const layer of layers) layer.start?.();
  return use(via).finally(() => {
    for (const layer of layers) layer.close?.();
  });
}

/** False once a step has failed. */
export async function checkReach(
  server: Address,
  carriers: readonly ClientCarrierOptions[],
  exam: Examination,
): Promise<boolean> {
  const hosts = await checkName(server.host, exam);
  if (!hosts) return false;
  // A plugin may use UDP, as QUIC does.
  const usesTcp = !['quic', 'plugin'].includes(carriers[0]?.type ?? '');
  if (usesTcp && !(await checkTcp(hosts, server.port, exam))) return false;
  for (const [index, { type }] of carriers.entries()) {
    if (!WITH_HANDSHAKE.includes(type)) continue;
    const outcome = await through(carriers.slice(0, index + 1), server, exam, (via) => knock(via, server, exam));
    if ('error' in outcome) {
      if (outcome.error instanceof UsageError) throw outcome.error;
      exam.note({ check: type, status: 'failed', ...aboutCarrier(type, outcome.error) });
      return false;
    }
    exam.note({ check: type, status: 'ok', detail: 'the handshake succeeds', ms: outcome.ms });
  }
  return true;
}

// `winnow` in a script: all that it can ask of the host. types/script.d.ts describes each.
import { BoundedMap } from '../../base/bounded-map.ts';
import type { Log } from '../../base/log.ts';
import { NetworkSet, parseNetwork } from '../../net/cidr.ts';
import { canonicalHost, ipFamily } from '../../net/ip.ts';
import { writtenName } from '../dns/names.ts';
import type { CountryOf } from '../rules/countries.ts';
import { TargetPolicy } from '../target-policy.ts';

const ENCODINGS = ['utf8', 'latin1', 'hex', 'base64', 'base64url'] as const;
const MAX_KEPT_SETS = 16;
const MAX_KEPT_SET_LENGTH = 512 * 1024;
const MAX_LINE_LENGTH = 1000;
const MAX_LINES_A_SECOND = 20;

export type Helpers = ReadonlyMap<string, (...given: unknown[]) => unknown>;

function string(value: unknown): string {
  if (typeof value !== 'string') throw new Error('it takes a string');
  return value;
}

const strings = (value: unknown): string[] => [value].flat().map(string);
const unbracketed = (host: string): string => host.replace(/^\[(.*)\]$/, '$1');

function addressIn(host: unknown): string | undefined {
  return ipFamily(string(host)) === 0 ? undefined : canonicalHost(string(host));
}

function encodingOf(name: unknown): BufferEncoding {
  const encoding = ENCODINGS.find((known) => known === (name ?? 'utf8'));
  if (!encoding) throw new Error(`the encodings are ${ENCODINGS.join(', ')}`);
  return encoding;
}

function bytes(text: unknown, name: unknown): Buffer {
  const encoding = encodingOf(name);
  // Node would stop at the first wrong character, or skip it.
  if (encoding === 'hex' && (/[^\da-f]/i.test(string(text)) || string(text).length % 2)) throw new Error('bad hex');
  if (encoding.startsWith('base64') && /[^\w+/=\s-]/.test(string(text))) throw new Error('bad base64');
  return Buffer.from(string(text), encoding);
}

function inDomain(name: unknown, domains: unknown): boolean {
  const dotted = `.${string(name ?? '')}`.toLowerCase().replace(/\.$/, '');
  return strings(domains).some((written) => {
    const domain = writtenName(written);
    if (!domain) throw new Error(`"${written}" is not a domain`);
    return dotted.endsWith(`.${domain}`);
  });
}

function parseUrl(text: unknown, base: unknown): unknown {
  const url = new URL(string(text), base === undefined || base === null ? undefined : string(base));
  return {
    href: url.href,
    origin: url.origin,
    scheme: url.protocol.slice(0, -1),
    host: unbracketed(url.hostname),
    port: url.port ? Number(url.port) : undefined,
    path: url.pathname,
    query: Object.fromEntries(url.searchParams),
    fragment: url.hash.slice(1),
  };
}

function withQuery(text: unknown, changes: unknown): string {
  const url = new URL(string(text));
  for (const [name, value] of Object.entries(Object(changes))) {
    if (value === null) url.searchParams.delete(name);
    else url.searchParams.set(name, string(value));
  }
  return url.href;
}

function logger(log: Log): (...values: unknown[]) => void {
  let [since, count] = [0, 0];
  return (...values) => {
    if (performance.now() - since > 1000) [since, count] = [performance.now(), 0];
    if (++count > MAX_LINES_A_SECOND) return;
    const words = values.map((value) =>
      typeof value === 'string' || Buffer.isBuffer(value)
        ? value.slice(0, MAX_LINE_LENGTH).toString()
        : JSON.stringify(value, (_, inner) => (inner?.type === 'Buffer' ? `${inner.data?.length} bytes` : inner)),
    );
    log.info('a script says', { text: words.join(' ').slice(0, MAX_LINE_LENGTH) });
  };
}

export function createHelpers(log: Log, countryOf: CountryOf | undefined): Helpers {
  const policy = new TargetPolicy();
  const sets = new BoundedMap<string, NetworkSet>(MAX_KEPT_SETS);
  return new Map(
    Object.entries({
      country(host: unknown) {
        if (!countryOf) throw new Error('it needs an mmdb file: set "countries" in the config, or give --countries');
        const address = addressIn(host);
        return address && countryOf(address);
      },
      inNetwork(host: unknown, networks: unknown) {
        const key = JSON.stringify(strings(networks));
        const set = sets.get(key) ?? new NetworkSet(strings(networks).map(parseNetwork));
        if (key.length <= MAX_KEPT_SET_LENGTH) sets.set(key, set);
        const address = addressIn(host);
        return address !== undefined && set.has(address);
      },
      isPrivate(host: unknown) {
        const address = addressIn(host);
        return address !== undefined && !policy.permits({ host: address, port: 0 }, false);
      },
      ipFamily: (host: unknown) => ipFamily(string(host)),
      inDomain,
      parseUrl,
      withQuery,
      text: (data: unknown, encoding: unknown) =>
        (Buffer.isBuffer(data) ? data : Buffer.from(string(data))).toString(encodingOf(encoding)),
      bytes,
      log: logger(log),
    }),
  );
}

// Checks what a hook returns. A misspelt key is a failure: taken for no opinion, it would let traffic through.
import { validateHeaderName, validateHeaderValue } from 'node:http';
import { at, ConfigError, UsageError, unknownName } from '../../base/errors.ts';
import { parseHost } from '../../net/address.ts';
import { canonicalHost, ipFamily } from '../../net/ip.ts';
import { writtenName } from '../dns/names.ts';
import { parseServerUrl } from '../dns/servers.ts';
import { MAX_BODY_BYTES } from './hooks.ts';

const MAX_ANSWERS = 64;
const MAX_HEADER_BYTES = 64 * 1024;

type Reader<T> = (value: unknown) => T;
export type HeaderChanges = Record<string, string | string[] | null>;

function must(holds: unknown, what: string): asserts holds {
  if (!holds) throw new UsageError(`has to be ${what}`);
}

function entriesOf(value: unknown): [string, unknown][] {
  must(typeof value === 'object' && value && !Array.isArray(value) && !Buffer.isBuffer(value), 'an object');
  return Object.entries(value);
}

function object<T>(readers: { [Key in keyof T]: Reader<T[Key]> }): Reader<Partial<T>> {
  return (value) => {
    const entries = entriesOf(value).map(([key, inner]) => {
      if (!Object.hasOwn(readers, key)) throw unknownName('a result', key.slice(0, 40), Object.keys(readers));
      return [key, at([key], () => readers[key as keyof T](inner))];
    });
    return Object.fromEntries(entries);
  };
}

/** `false` is what `condition && {…}` gives. */
function result<T>(read: Reader<Partial<T>>): Reader<Partial<T>> {
  return (value) => {
    try {
      return value === null || value === false ? {} : read(value);
    } catch (error) {
      if (error instanceof ConfigError) throw new UsageError(`${error.path.join('.')}: ${error.message}`);
      throw error instanceof UsageError ? new UsageError(error.message.replace(/^has/, 'the result has')) : error;
    }
  };
}

function flag(value: unknown): boolean {
  must(typeof value === 'boolean', 'true or false');
  return value;
}

function text(value: unknown): string {
  must(typeof value === 'string' && value.length <= MAX_HEADER_BYTES, 'a string of at most 64 KiB');
  return value;
}

function between(least: number, most: number): Reader<number> {
  return (value) => {
    must(Number.isInteger(value) && Number(value) >= least && Number(value) <= most, `from ${least} to ${most}`);
    return Number(value);
  };
}

function addresses(value: unknown): string[] {
  const hosts = [value].flat().map(text);
  must(hosts.length <= MAX_ANSWERS && hosts.every(ipFamily), `at most ${MAX_ANSWERS} IP addresses`);
  return hosts.map(canonicalHost);
}

function resolver(value: unknown): string {
  parseServerUrl(text(value));
  return text(value);
}

function method(value: unknown): string {
  must(/^[A-Z-]{1,32}$/.test(text(value)) && value !== 'CONNECT', 'a method in capitals, other than CONNECT');
  return text(value);
}

function headers(value: unknown): HeaderChanges {
  const entries = entriesOf(value);
  must(JSON.stringify(entries).length <= MAX_HEADER_BYTES, 'at most 64 KiB');
  for (const [name, values] of entries) {
    validateHeaderName(name);
    if (values !== null) for (const each of [values].flat()) at([name], () => validateHeaderValue(name, text(each)));
  }
  return Object.fromEntries(entries.map(([name, values]) => [name.toLowerCase(), values])) as HeaderChanges;
}

function body(value: unknown): Buffer {
  const bytes = typeof value === 'string' ? Buffer.from(value) : value;
  must(Buffer.isBuffer(bytes) && bytes.length <= MAX_BODY_BYTES, 'a string or a Uint8Array of at most 4 MiB');
  return bytes;
}

const host = (value: unknown): string => writtenName(text(value)) ?? parseHost(text(value));
const response = object({ status: between(200, 599), headers, body });

export const readQueryResult = result(object({ block: flag, answer: addresses, resolver, outbound: text }));
export const readAddressResult = result(
  object({ block: flag, host, port: between(1, 65_535), direct: flag, outbound: text, intercept: flag }),
);
export const readRequestResult = result(object({ method, url: text, headers, body, response }));
export const readResponseResult = result(response);
export const readOutboundsResult = result((value) => Object.fromEntries(entriesOf(value)));

// Checks what the caller gives. A misspelt `allow` must not make an open proxy.
import { type Address, isHostText, parseHost } from '../../net/address.ts';
import { canonicalHost } from '../../net/ip.ts';
import { COMMAND, METHOD } from '../../protocols/socks/socks5.ts';
import { checkOptions } from '../arguments.ts';
import { failingAs, libraryError } from '../errors.ts';
import type { SocksOptions } from './types.ts';

type Defaulted = 'maxConnections' | 'handshakeTimeoutMs' | 'hookTimeoutMs' | 'dialTimeoutMs' | 'commands' | 'resolve';
export type Settings = SocksOptions & Required<Pick<SocksOptions, Defaulted>>;

type Kind = readonly [test: (value: unknown) => boolean, expected: string];

const isFunction = (value: unknown): boolean => typeof value === 'function';
const isBetween = (value: unknown, least: number, most: number): value is number =>
  Number.isInteger(value) && (value as number) >= least && (value as number) <= most;
const isCredential = (text: unknown): boolean => typeof text === 'string' && isBetween(Buffer.byteLength(text), 1, 255);
const isSwitch = (value: unknown): boolean => typeof value === 'boolean' || isFunction(value);
const everyEntry =
  (test: (key: string, value: unknown) => boolean) =>
  (table: unknown): boolean =>
    Object.prototype.toString.call(table) === '[object Object]' &&
    Object.entries(table as object).every(([key, value]) => test(key, value));

const HOOK: Kind = [isFunction, 'a function'];
const COUNT: Kind = [(value) => isBetween(value, 1, 2 ** 31 - 1), 'a whole number from 1 to 2147483647'];

const KINDS: Record<keyof SocksOptions, Kind> = {
  users: [
    (users) => Array.isArray(users) && users.every((user) => isCredential(user?.name) && isCredential(user.password)),
    'a list of {name, password}, each of 1 to 255 bytes',
  ],
  credentials: HOOK,
  methods: [
    everyEntry((key, method) => isBetween(+key, 1, 254) && +key !== METHOD.password && isFunction(method)),
    'an object of functions by number, 1 or 3 to 254',
  ],
  anonymous: [isSwitch, 'true, false or a function'],
  allow: HOOK,
  allowPrivate: [(value) => typeof value === 'boolean', 'true or false'],
  rewrite: HOOK,
  resolve: [(value) => value === 'system' || value === 'dial' || isFunction(value), '"system", "dial" or a function'],
  dial: HOOK,
  commands: [
    everyEntry((name, command) => Object.hasOwn(COMMAND, name) && (command === undefined || isSwitch(command))),
    'an object with connect, bind or associate, each true, false or a function',
  ],
  stream: HOOK,
  datagram: HOOK,
  onClose: HOOK,
  onError: HOOK,
  udpHost: [(value) => typeof value === 'string', 'a host name or an IP address'],
  maxConnections: COUNT,
  handshakeTimeoutMs: COUNT,
  hookTimeoutMs: COUNT,
  dialTimeoutMs: COUNT,
};

export function settingsOf(options: SocksOptions): Settings {
  // A class's methods would be passed over, since only own properties are read.
  if (typeof options !== 'object' || !options || Object.getPrototypeOf(Object.getPrototypeOf(options) ?? options)) {
    throw libraryError('EINVAL', 'the options must be a plain object');
  }
  checkOptions(options, Object.keys(KINDS));
  for (const [name, value] of Object.entries(options)) {
    const [test, expected] = KINDS[name as keyof SocksOptions];
    if (value !== undefined && !test(value)) throw libraryError('EINVAL', `${name} must be ${expected}`);
  }
  const { dial, resolve, commands = {}, udpHost } = options;
  // Either default would be unsafe for someone: one shows names to the local resolver, the other judges no address.
  if (dial && !resolve) {
    throw libraryError('EINVAL', 'with dial, set resolve: "dial" if it leads to another proxy, or else "system"');
  }
  if (!dial && resolve === 'dial') throw libraryError('EINVAL', 'resolve: "dial" needs a dial');
  return {
    ...options,
    resolve: resolve ?? 'system',
    // Datagrams would pass by `dial`.
    commands: {
      connect: commands.connect ?? true,
      bind: commands.bind ?? false,
      associate: commands.associate ?? !dial,
    },
    udpHost: udpHost === undefined ? undefined : failingAs('EINVAL', () => parseHost(udpHost)),
    maxConnections: options.maxConnections ?? 4096,
    handshakeTimeoutMs: options.handshakeTimeoutMs ?? 30_000,
    hookTimeoutMs: options.hookTimeoutMs ?? 10_000,
    dialTimeoutMs: options.dialTimeoutMs ?? 30_000,
  };
}

export const hasLogins = ({ users, credentials, methods }: SocksOptions): boolean =>
  Boolean(users || credentials || methods);

/** A copy that no hook can change, in one spelling, so that a rule can compare text. */
export function addressOf(given: unknown): Address {
  const { host, port } = Object(given);
  if (typeof host !== 'string' || !isHostText(host) || !isBetween(port, 0, 0xffff)) {
    throw libraryError('EINVAL', 'an address must be {host, port}, with a port from 0 to 65535');
  }
  return Object.freeze({ host: canonicalHost(host.toLowerCase().replace(/(?<=[^.])\.+$/, '')), port });
}

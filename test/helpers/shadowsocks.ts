// Shadowsocks on the wire, for tests that need to cut, repeat or damage it.
import { randomBytes } from 'node:crypto';
import { SCRATCH_BYTES } from '../../src/net/scratch.ts';
import { SessionSealer, sealSalted } from '../../src/protocols/shadowsocks/datagrams.ts';
import { METHODS } from '../../src/protocols/shadowsocks/methods.ts';
import { writeRequest } from '../../src/protocols/shadowsocks/openings.ts';
import { parseSecret } from '../../src/protocols/shadowsocks/secret.ts';
import { identityOf } from '../../src/protocols/shadowsocks/subkeys.ts';
import { passwordFor } from './engine.ts';

export const keyOf = (method, seed?) => ({ method, password: passwordFor(method, seed) });

export const identityKeyOf = (method, user) => ({
  method,
  password: `${passwordFor(method, 'identity')}:${passwordFor(method, user)}`,
});

export const EVERY_KEY = [
  ...METHODS.map(({ name }) => keyOf(name)),
  identityKeyOf('2022-blake3-aes-128-gcm', 'one'),
  identityKeyOf('2022-blake3-aes-256-gcm', 'one'),
  identityKeyOf('2022-blake3-aes-256-gcm', 'two'),
];

export const EACH_EDITION = [keyOf('aes-256-gcm'), keyOf('2022-blake3-aes-256-gcm')];

function parts({ method, password }) {
  const secret = parseSecret(method, password);
  return { secret, identities: secret.identityKeys.map(() => identityOf(secret.key)) };
}

/** A new request. `state` seals the chunks that may follow. */
export function request(key, target, data = 'hello') {
  const { secret, identities } = parts(key);
  const out = Buffer.alloc(SCRATCH_BYTES);
  const salt = randomBytes(secret.method.keyBytes);
  const { end, state } = writeRequest(secret, identities, { salt, target, data: Buffer.from(data) }, out);
  return { bytes: out.subarray(0, end), state };
}

export const firstFlight = (key, target, data?) => request(key, target, data).bytes;

/** Returns `seal(target, data)` for one client's datagrams. */
export function datagramSealer(key) {
  const { secret, identities } = parts(key);
  const session = secret.method.edition === 2022 ? new SessionSealer(secret, identities) : undefined;
  return (target, data) => {
    const out = Buffer.alloc(70_000);
    return (
      session?.seal(target, Buffer.from(data), out) ?? sealSalted(secret, target, Buffer.from(data), out, new Set())
    );
  };
}

export function withByteChanged(bytes, at) {
  const changed = Buffer.from(bytes);
  changed[at] ^= 1;
  return changed;
}

// The core's key trial uses functions that are internal to OpenSSL. It has to find the same keys without them.
import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { buildCore, corePath } from '../../native/build.js';
import { CANDIDATE, CIPHERS } from '../../src/crypto/ciphers.ts';
import { portable } from '../../src/crypto/portable.ts';
import { core } from '../../src/net/core.ts';
import { parseSecret } from '../../src/protocols/shadowsocks/secret.ts';
import { sessionState } from '../../src/protocols/shadowsocks/subkeys.ts';
import { seededBytes, tempFolder } from '../helpers/net.ts';

/** One that each of the three short cuts needs. */
const INTERNALS = ['sha1_multi_block', 'aesni_encrypt', 'Poly1305_Final'];
const METHODS = ['aes-128-gcm', 'aes-192-gcm', 'aes-256-gcm', 'chacha20-ietf-poly1305', 'xchacha20-ietf-poly1305'];
const SEALED_BYTES = 18;

/** A core that looks for the internals under other names, which only `source` may define. */
function coreWith(source) {
  const folder = tempFolder();
  const [path, standIns] = [join(folder, 'core.node'), join(folder, 'stand-ins.c')];
  writeFileSync(standIns, source);
  const extra = ['-O0', ...INTERNALS.map((name) => `-D${name}=other_${name}`), standIns];
  expect(buildCore({ path, extra })).toBeUndefined();
  return path;
}

// Two full batches of eight and a part of one, then a batch of the other edition.
const secrets = [
  ...Array.from({ length: 20 }, (_, at) => parseSecret(METHODS[at % METHODS.length], `password ${at}`)),
  parseSecret('2022-blake3-aes-256-gcm', seededBytes(1, 32).toString('base64')),
];
const order = Uint32Array.from(secrets.keys());
const table = Buffer.alloc(secrets.length * CANDIDATE.bytes);
for (const [index, { key, method }] of secrets.entries()) {
  const row = table.subarray(index * CANDIDATE.bytes);
  row[CANDIDATE.keyBytes] = key.copy(row);
  row[CANDIDATE.cipher] = CIPHERS.indexOf(method.cipher);
  row[CANDIDATE.usesBlake3] = method.edition === 2022 ? 1 : 0;
  row[CANDIDATE.sealedBytes] = SEALED_BYTES;
}

test.runIf(core).each([
  ['as they are', () => corePath],
  ['absent', () => coreWith('')],
  ['giving wrong results', () => coreWith(INTERNALS.map((name) => `void ${name}(void) {}`).join('\n'))],
])("every key is found, and a spoilt tag refused, with OpenSSL's internals %s", (_, build) => {
  const { findKey } = createRequire(import.meta.url)(build());
  for (const [index, secret] of secrets.entries()) {
    const { keyBytes } = secret.method;
    const flight = seededBytes(index, 60);
    portable.seal(sessionState(secret, flight.subarray(0, keyBytes)), Buffer.of(0, 7), flight, keyBytes);
    expect(findKey(table, order, flight, 0)).toBe(index);
    flight[keyBytes + SEALED_BYTES - 1] ^= 1;
    expect(findKey(table, order, flight, 0)).toBe(-1);
  }
});

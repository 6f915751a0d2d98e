// The native core against its portable twin.
import assert from 'node:assert/strict';
import { CANDIDATE, CIPHERS, STATE, SUBKEY_INFO } from '../../src/crypto/ciphers.ts';
import { portable } from '../../src/crypto/portable.ts';
import { core } from '../../src/net/core.ts';
import { mutate, Random } from '../mutate.ts';
import { check } from '../target.ts';

/** Everything that one implementation makes of the input. Both get the same choices. */
function transcript(side, input, random) {
  const state = Buffer.alloc(STATE.bytes);
  random.bytes(STATE.cipher).copy(state);
  // Counters that are about to carry.
  state.fill(0xff, STATE.nonce, STATE.nonce + random.pick([0, 1, 8, 12]));
  state[STATE.cipher] = random.below(CIPHERS.length);
  const room = () => Buffer.alloc(2 * input.length + 0x10100);
  const spoiled = (bytes) => (random.oneIn(2) ? bytes : mutate([bytes], false, random));
  const [sealed, opened, progress] = [room(), room(), new Int32Array(2)];

  const length = side.sealChunks(Buffer.from(state), input, sealed, 0, 64 + random.below(0x4000));
  const chunks = spoiled(sealed.subarray(0, length));
  const isGenuine = side.openChunks(Buffer.from(state), chunks, opened, 0, random.pick([0x3fff, 0xffff]), progress);
  const said = [sealed.subarray(0, length), isGenuine, progress, Buffer.from(opened.subarray(0, progress[1]))];

  const size = [16, 24, 32, 32, 32, 32][state[STATE.cipher]];
  const datagram = Buffer.concat([random.bytes(size), input.subarray(0, 2000), Buffer.alloc(16)]);
  side.sealDatagram(state, 1, datagram, size, datagram.length - 16);
  const received = spoiled(datagram);
  const table = Buffer.alloc(2 * CANDIDATE.bytes);
  for (const at of [0, CANDIDATE.bytes]) table.set([size, state[STATE.cipher]], at + CANDIDATE.keyBytes);
  state.copy(table, CANDIDATE.bytes, 0, size);
  // Both tell only of a whole message of at most 65,535 bytes.
  const found = side.findKey(table, Uint32Array.of(0, 1), received.subarray(0, 0xffff), 0);
  said.push(datagram, side.openDatagram(state, 1, received, size, opened), found);

  const [key, salt, block] = [state.subarray(0, size), random.bytes(size), random.bytes(16)];
  for (const derive of [
    (out) => side.hkdfSha1(key, salt, SUBKEY_INFO, out),
    (out) => side.blake3Derive(key, salt, input.subarray(0, 64), out),
    (out) => side.hkdfSha256(input, salt, input.subarray(3), out),
    (out) => side.hmacSha1(key, input, out),
    (out) => side.encryptBlock(state.subarray(0, size === 16 ? 16 : 32), block, out),
    (out) => side.decryptBlock(state.subarray(0, size === 16 ? 16 : 32), block, out),
  ]) {
    said.push(Buffer.alloc(32));
    derive(said.at(-1));
  }
  return { said, found };
}

export const primitiveTargets = [
  {
    name: 'primitives',
    seeds: [Buffer.from('a'), Buffer.alloc(300, 'plaintext')],
    runs: 200,
    run(input, random) {
      check(core, 'the native core is not built');
      const key = String(random.below(2 ** 32));
      const [ours, twin] = [core, portable].map((side) => transcript(side, input, new Random(key)));
      assert.deepEqual(ours, twin);
      return ours.found === 1;
    },
  },
];

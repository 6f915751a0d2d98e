// The cryptography that each load demands, and nothing else: the native core's calls on the same few buffers.
// It runs under winnow's Node.js, for its OpenSSL. Each `{method, job}` is answered with the work done in one step.
import { randomBytes } from 'node:crypto';
import { STATE, TAG_BYTES } from '../../src/crypto/ciphers.ts';
import { primitives } from '../../src/crypto/primitives.ts';
import { newState, resetState } from '../../src/crypto/state.ts';
import { maxPayload } from '../../src/protocols/shadowsocks/chunks.ts';
import { findMethod } from '../../src/protocols/shadowsocks/methods.ts';
import { sessionState } from '../../src/protocols/shadowsocks/subkeys.ts';
import { DATAGRAM_BYTES, SMALL_REQUEST } from '../load.ts';

const STEP_MS = 25;
const CALLS_PER_LOOK_AT_THE_CLOCK = 16;
const CHUNKS_PER_CALL = 4;
const BLOCK_BYTES = 16;

const out = Buffer.alloc(2 ** 19);
const progress = new Int32Array(new ArrayBuffer(128));

function mustOpen(opened) {
  if (!opened) throw new Error('what was sealed did not open');
}

/** Returns functions that seal and open `length` bytes as chunks, with a state at nonce 0. */
function chunksOf(method, length, state) {
  const [plain, most] = [randomBytes(length), maxPayload(method)];
  const seal = (fresh) => primitives.sealChunks(fresh, plain, out, 0, most);
  const sealed = Buffer.from(out.subarray(0, seal(state)));
  return { seal, open: (fresh) => mustOpen(primitives.openChunks(fresh, sealed, out, 0, most, progress)) };
}

function bulk(method, way) {
  const [state, length] = [newState(method.cipher), CHUNKS_PER_CALL * maxPayload(method)];
  const transform = chunksOf(method, length, state)[way];
  return { size: length / 2 ** 30, run: () => transform(resetState(state, method.cipher)) };
}

/** Each way has a subkey and two messages: a length or a header, and the payload. */
function connection(method) {
  const [secret, salt] = [{ method, key: randomBytes(method.keyBytes) }, randomBytes(method.keyBytes)];
  const state = newState(method.cipher);
  const derive = () => sessionState(secret, salt, state);
  const [request, reply] = SMALL_REQUEST.map((length) => chunksOf(method, length, derive()));
  function run() {
    request.open(derive());
    reply.seal(derive());
  }
  return { size: 1 / 1e4, run };
}

/** 2017 derives a subkey for each datagram. 2022 has none to derive, and with AES encrypts a header. */
function roundTrip({ edition, cipher, keyBytes }) {
  const salted = edition === 2017 ? 1 : 0;
  const hasHeader = !salted && cipher !== 'chacha20-poly1305';
  const state = newState(salted || hasHeader ? cipher : 'xchacha20-poly1305');
  const [key, start] = [randomBytes(keyBytes), salted ? keyBytes : BLOCK_BYTES];
  const end = start + DATAGRAM_BYTES;
  const request = randomBytes(end + TAG_BYTES);
  primitives.sealDatagram(state, salted, request, start, end);
  function run() {
    state[STATE.nonce] = 0;
    if (hasHeader) primitives.decryptBlock(key, request, out);
    mustOpen(primitives.openDatagram(state, salted, request, start, out) >= 0);
    if (hasHeader) primitives.encryptBlock(key, request, out);
    primitives.sealDatagram(state, salted, out, start, end);
  }
  return { size: 1 / 1e5, run };
}

/** `size` is what one `run` does, in the unit of the row's title. */
const JOBS = { seal: (method) => bulk(method, 'seal'), open: (method) => bulk(method, 'open'), connection, roundTrip };
const prepared = {};

process.on('message', ({ method, job }) => {
  prepared[`${method} ${job}`] ??= JOBS[job](findMethod(method));
  const { size, run } = prepared[`${method} ${job}`];
  let calls = 0;
  for (const end = performance.now() + STEP_MS; performance.now() < end; calls += CALLS_PER_LOOK_AT_THE_CLOCK) {
    for (let call = 0; call < CALLS_PER_LOOK_AT_THE_CLOCK; call++) run();
  }
  process.send({ done: calls * size });
});
process.send({});

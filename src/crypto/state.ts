import { CIPHERS, type Cipher, STATE } from './ciphers.ts';

// V8 keeps a small Buffer of its own on the heap, and has to move it off before C can see it. Views of a slab skip that.
const STATES_IN_A_SLAB = 32;
let slab = Buffer.alloc(0);
let used = 0;

/** One direction of a cipher, at nonce 0. The caller writes the key to its start. */
export function newState(cipher: Cipher): Buffer {
  if (used === slab.length) {
    slab = Buffer.alloc(STATES_IN_A_SLAB * STATE.bytes);
    used = 0;
  }
  used += STATE.bytes;
  return resetState(slab.subarray(used - STATE.bytes, used), cipher);
}

export function resetState(state: Buffer, cipher: Cipher): Buffer {
  for (let at = STATE.nonce; at < STATE.bytes; at++) state[at] = 0;
  state[STATE.cipher] = CIPHERS.indexOf(cipher);
  return state;
}

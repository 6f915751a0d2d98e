// Brook's own encryption: AES-256-GCM, keyed with HKDF-SHA256(password, salt = the first nonce, info).
// A datagram is: nonce(12) ‖ seal(request ‖ data) from the client, and nonce(12) ‖ seal(address ‖ data) back.
import { LENGTH_BYTES, STATE, TAG_BYTES } from '../../crypto/ciphers.ts';
import { primitives } from '../../crypto/primitives.ts';
import { fillRandom } from '../../crypto/random.ts';
import { newState, resetState } from '../../crypto/state.ts';
import { readAddress, writeAddress } from '../../net/address.ts';
import { MAX_REQUEST_BYTES, readRequest, writeRequest } from './request.ts';
import { ClientStream, NONCE_BYTES, ServerStream, type StartSealing } from './streams.ts';
import { derived, type OpeningReader, type Password, type Wire } from './wire.ts';

const CIPHER = 'aes-256-gcm-counter64';
const DEFAULT_INFO = 'brook';
const PROOF_BYTES = NONCE_BYTES + LENGTH_BYTES + TAG_BYTES;

const bytesOf = derived((password) => Buffer.from(password));
/** For what is over within one call. */
const briefState = newState(CIPHER);
const plainRoom = Buffer.allocUnsafeSlow(MAX_REQUEST_BYTES);

/** Makes `state` that of a direction whose first bytes are `start`. */
export function keyState(state: Buffer, secret: Password, start: Buffer, info: Buffer): Buffer {
  const nonce = start.subarray(0, NONCE_BYTES);
  primitives.hkdfSha256(bytesOf(secret), nonce, info, resetState(state, CIPHER));
  state.set(nonce, STATE.nonce);
  return state;
}

/** `out` holds room for the nonce, and then a header up to `headerEnd`. */
function sealDatagram(secret: Password, info: Buffer, headerEnd: number, data: Buffer, out: Buffer): Buffer {
  fillRandom(out, 0, NONCE_BYTES);
  const plain = out.subarray(NONCE_BYTES, headerEnd + data.copy(out, headerEnd));
  return out.subarray(
    0,
    NONCE_BYTES + primitives.seal(keyState(briefState, secret, out, info), plain, out, NONCE_BYTES),
  );
}

function openDatagram(secret: Password, info: Buffer, sealed: Buffer, out: Buffer): Buffer | undefined {
  if (sealed.length < NONCE_BYTES + TAG_BYTES) return undefined;
  const length = primitives.open(keyState(briefState, secret, sealed, info), sealed.subarray(NONCE_BYTES), out, 0);
  return length < 0 ? undefined : out.subarray(0, length);
}

/**
 * `isFresh` checks and records the nonce of a connection. Both directions have the same keys by default, so it is told
 * our own too: a stream that is sent back to its sender must not be taken for the other end's.
 */
export function sealedWire(
  infos: { readonly clientHKDFInfo?: string; readonly serverHKDFInfo?: string },
  isFresh: (nonce: Buffer) => boolean,
): Wire {
  const clientInfo = Buffer.from(infos.clientHKDFInfo ?? DEFAULT_INFO);
  const serverInfo = Buffer.from(infos.serverHKDFInfo ?? DEFAULT_INFO);

  function sealingWith(secret: Password, info: Buffer): StartSealing {
    return (out) => {
      fillRandom(out, 0, NONCE_BYTES);
      isFresh(out.subarray(0, NONCE_BYTES));
      return keyState(newState(CIPHER), secret, out, info);
    };
  }

  function requestReader(secret: Password, state: Buffer, length: number): OpeningReader {
    const end = PROOF_BYTES + length + TAG_BYTES;
    return (bytes) => {
      if (length > MAX_REQUEST_BYTES) return { value: undefined, end };
      if (bytes.length < end) return undefined;
      const isGenuine = primitives.open(state, bytes.subarray(PROOF_BYTES, end), plainRoom, 0) >= 0;
      const parsed = isGenuine ? readRequest(plainRoom.subarray(0, length)) : undefined;
      if (parsed?.end !== length) return { value: undefined, end };
      const request = parsed.value;
      return {
        value: {
          request,
          nonce: Buffer.from(bytes.subarray(0, NONCE_BYTES)),
          accept: (raw) => new ServerStream(raw, request, state, sealingWith(secret, serverInfo)),
        },
        end,
      };
    };
  }

  return {
    proofBytes: PROOF_BYTES,
    recognize(secret, bytes) {
      keyState(briefState, secret, bytes, clientInfo);
      if (primitives.open(briefState, bytes.subarray(NONCE_BYTES, PROOF_BYTES), plainRoom, 0) < 0) return undefined;
      const state = newState(CIPHER);
      state.set(briefState);
      return requestReader(secret, state, plainRoom.readUInt16BE(0));
    },
    connect: (secret, raw, request) =>
      new ClientStream(raw, request, sealingWith(secret, clientInfo), (nonce) =>
        isFresh(nonce) ? keyState(newState(CIPHER), secret, nonce, serverInfo) : undefined,
      ),

    packRequest: (secret, target, data, out) =>
      sealDatagram(secret, clientInfo, writeRequest({ target, hasDatagrams: false }, out, NONCE_BYTES), data, out),
    unpackRequest(secret, sealed, out) {
      const plain = openDatagram(secret, clientInfo, sealed, out);
      const parsed = plain && readRequest(plain);
      if (!parsed) return undefined;
      return { request: parsed.value, nonce: sealed.subarray(0, NONCE_BYTES), data: plain.subarray(parsed.end) };
    },
    packReply: (secret, from, data, out) =>
      sealDatagram(secret, serverInfo, writeAddress(from, out, NONCE_BYTES), data, out),
    unpackReply(secret, sealed, out) {
      const plain = openDatagram(secret, serverInfo, sealed, out);
      const parsed = plain && readAddress(plain);
      if (!parsed) return undefined;
      return { address: parsed.value, nonce: sealed.subarray(0, NONCE_BYTES), data: plain.subarray(parsed.end) };
    },
  };
}

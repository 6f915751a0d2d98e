// How a server reacts to probes. It takes no address: the only server probed is the one that it starts.
import { randomBytes } from 'node:crypto';
import { SILENT } from '../base/log.ts';
import { configSchema } from '../config/schema.ts';
import { startEngine } from '../engine/engine.ts';
import { SCRATCH_BYTES } from '../net/scratch.ts';
import { SessionSealer, sealSalted } from '../protocols/shadowsocks/datagrams.ts';
import { findMethod } from '../protocols/shadowsocks/methods.ts';
import { writeRequest } from '../protocols/shadowsocks/openings.ts';
import { generatePassword, parseSecret } from '../protocols/shadowsocks/secret.ts';
import { LOOPBACK, type ProbeFamily, type Sealer, sendProbes } from './probe-families.ts';

/** One of each edition, since they know a replay in different ways. */
const METHODS = ['chacha20-ietf-poly1305', '2022-blake3-aes-256-gcm'];
/** Shorter than a server's default, which would only make the audit wait. */
const DEADLINE_MS = 2000;

export interface ProbeResult {
  /** The server had a key of each, and each replay was tried with each. */
  readonly methods: readonly string[];
  readonly deadlineMs: number;
  readonly families: readonly ProbeFamily[];
  readonly passed: boolean;
}

function sealerFor({ method, password }: { method: string; password: string }): Sealer {
  const secret = parseSecret(method, password);
  return {
    request(target, data) {
      const out = Buffer.alloc(SCRATCH_BYTES);
      const salt = randomBytes(secret.method.keyBytes);
      return out.subarray(0, writeRequest(secret, [], { salt, target, data }, out).end);
    },
    datagram(target, data) {
      const out = Buffer.alloc(SCRATCH_BYTES);
      if (secret.method.edition === 2022) return new SessionSealer(secret, []).seal(target, data, out);
      return sealSalted(secret, target, data, out, new Set());
    },
  };
}

/** Takes about two seconds. */
export async function probeServer(): Promise<ProbeResult> {
  const keys = METHODS.map((method) => ({ id: method, method, password: generatePassword(findMethod(method)) }));
  const handshakeTimeout = `${DEADLINE_MS}ms`;
  const probed = { type: 'shadowsocks', listen: `${LOOPBACK}:0`, allowPrivate: true, handshakeTimeout, keys };
  const engine = await startEngine(configSchema.parse({ inbounds: { probed } }), { log: SILENT });
  try {
    const { port } = engine.address('probed');
    const families = await sendProbes({ port, deadlineMs: DEADLINE_MS, sealers: keys.map(sealerFor) });
    return { methods: METHODS, deadlineMs: DEADLINE_MS, families, passed: families.every(({ passed }) => passed) };
  } finally {
    await engine.stop();
  }
}

// A list of presets, built. Sending applies them from first to last, so the last is outermost.
import type { Context } from '../../base/context.ts';
import { at } from '../../base/errors.ts';
import { decodeText } from '../../base/text.ts';
import { Framer, joined } from './framer.ts';
import { type ChainOptions, isAddressing, methodOf } from './options.ts';
import type { Preset, Salts, Stage } from './preset.ts';
import { type Addressing, baseAuth, ssBase } from './presets/addressing.ts';
import { aeadCipher, aeadRandomCipher } from './presets/aead.ts';
import { httpDisguise } from './presets/http.ts';
import { randomPadding } from './presets/padding.ts';
import { streamCipher } from './presets/stream-cipher.ts';
import { tlsDisguise } from './presets/tls-ticket.ts';
import type { PresetOptions } from './schema.ts';

export interface Chain {
  readonly addressing: Addressing;
  readonly presets: readonly Preset[];
}

async function loadPreset(options: PresetOptions, key: string, readFile: Context['readFile']): Promise<Preset> {
  const { info, factor, file = '', sni = [] } = options.params ?? {};
  switch (options.name) {
    case 'ss-stream-cipher':
      return streamCipher(methodOf(options), key);
    case 'ss-aead-cipher':
      return aeadCipher(methodOf(options), key);
    case 'aead-random-cipher':
      return aeadRandomCipher(methodOf(options), key, info, factor);
    case 'obfs-http':
      return httpDisguise(decodeText(readFile(file), file));
    case 'obfs-tls1.2-ticket':
      return tlsDisguise([sni].flat());
    case 'obfs-random-padding':
      return randomPadding;
    default:
      throw new Error('the presets have not been checked');
  }
}

export async function loadChain({ key, presets: listed }: ChainOptions, readFile: Context['readFile']): Promise<Chain> {
  const presets: Preset[] = [];
  for (const [index, options] of listed.entries()) {
    if (isAddressing(options) || (options.name === 'ss-stream-cipher' && methodOf(options) === 'none')) continue;
    presets.push(await at(['presets', index], () => loadPreset(options, key, readFile)));
  }
  const [first] = listed;
  return { addressing: first?.name === 'base-auth' ? baseAuth(methodOf(first), key) : ssBase, presets };
}

export const wrapDatagram = ({ presets }: Chain, data: Buffer, salts: Salts): Buffer =>
  presets.reduce((bytes, { datagrams }) => datagrams?.wrap(bytes, salts) ?? bytes, data);

export const unwrapDatagram = ({ presets }: Chain, wire: Buffer, salts: Salts): Buffer =>
  presets.reduceRight((bytes, { datagrams }) => datagrams?.unwrap(bytes, salts) ?? bytes, wire);

/** The presets' state on one connection. */
export class Pipeline {
  private readonly stages: Stage[];
  private readonly framers: Framer<Buffer>[];

  /** `speak` puts a handshake on the wire. It is called from inside `decode`. */
  constructor({ presets }: Chain, isClient: boolean, salts: Salts, speak: (wire: Buffer) => void) {
    this.stages = presets.map((preset, index) =>
      preset.stage({ ...salts, isClient, speak: (bytes) => speak(this.encode(bytes, index + 1)) }),
    );
    this.framers = this.stages.map((stage) => new Framer((emit) => stage.read(emit)));
  }

  get isHolding(): boolean {
    return this.stages.some((stage) => stage.isHolding);
  }

  get isAtBoundary(): boolean {
    return this.framers.every((framer) => framer.isAtBoundary);
  }

  encode(data: Buffer, from = 0): Buffer {
    return this.stages.slice(from).reduce((bytes, stage) => (bytes.length > 0 ? stage.encode(bytes) : bytes), data);
  }

  /** The result may borrow from `wire`. Once this has thrown, it must not be called again. */
  decode(wire: Buffer): Buffer {
    return this.framers.reduceRight((bytes, framer) => joined(framer.feed(bytes)), wire);
  }
}

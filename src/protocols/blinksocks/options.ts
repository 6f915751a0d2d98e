// What a list of presets means, as far as its text tells. It loads no cipher.
import { at, ConfigError, UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { HOW_TO_OPT_IN, isAead, streamCipherRefusal } from '../shadowsocks/methods.ts';
import type { PresetOptions } from './schema.ts';

export interface ChainOptions {
  readonly key: string;
  readonly presets: readonly PresetOptions[];
  readonly multiplex?: boolean;
  readonly network?: 'tcp' | 'udp' | 'both';
  readonly allowStreamCipher?: boolean;
}

/** The id under which an inbound's one key is counted. */
export const KEY_ID = 'blinksocks';

interface Known {
  readonly methods?: readonly string[];
  readonly usual?: string;
  readonly needs?: 'method' | 'file' | 'sni';
}

const sized = (pattern: string): string[] => ['128', '192', '256'].map((bits) => pattern.replace('*', bits));
const STREAM_METHODS = [...['aes-*-ctr', 'aes-*-cfb', 'camellia-*-cfb'].flatMap(sized), 'rc4-md5', 'rc4-md5-6'];
const CHACHAS = ['chacha20-poly1305', 'chacha20-ietf-poly1305', 'xchacha20-ietf-poly1305'];

const PRESETS = new Map<string, Known>([
  ['ss-base', {}],
  ['base-auth', { methods: ['md5', 'sha1', 'sha256'], usual: 'sha1' }],
  ['ss-stream-cipher', { methods: [...STREAM_METHODS, 'chacha20-ietf', 'none'], usual: 'aes-256-ctr' }],
  ['ss-aead-cipher', { methods: [...sized('aes-*-gcm'), ...sized('aes-*-ccm'), ...CHACHAS], usual: 'aes-256-gcm' }],
  ['aead-random-cipher', { methods: sized('aes-*-gcm'), needs: 'method' }],
  ['obfs-random-padding', {}],
  ['obfs-http', { needs: 'file' }],
  ['obfs-tls1.2-ticket', { needs: 'sni' }],
]);

export const methodOf = ({ name, params }: PresetOptions): string => params?.method ?? PRESETS.get(name)?.usual ?? '';
export const isAddressing = ({ name }: PresetOptions): boolean => name === 'ss-base' || name === 'base-auth';

function checkPreset(preset: PresetOptions): void {
  const { name, params } = preset;
  const known = PRESETS.get(name);
  if (/^ssr-auth-[\w-]+$|^v2ray-vmess$/.test(name)) {
    const family = name === 'v2ray-vmess' ? 'VMess' : 'ShadowsocksR';
    throw new UsageError(`${name} is ${family}, which is not supported: use ss-base and ss-aead-cipher on both sides`);
  }
  if (!known) {
    const choices = [...PRESETS.keys()].join(', ');
    throw new UsageError(
      `unknown preset ${JSON.stringify(name)}, and none is loaded as a module: there are ${choices}`,
    );
  }
  if (known.needs && params?.[known.needs] === undefined) throw new UsageError(`${name} needs params.${known.needs}`);
  if (known.methods && !known.methods.includes(methodOf(preset))) {
    throw new ConfigError(['params', 'method'], `the method of ${name} is one of ${known.methods.join(', ')}`);
  }
}

/** Throws a ConfigError whose path starts at `presets`. */
export function checkChain(options: Omit<ChainOptions, 'key'>): void {
  const { presets, multiplex, network } = options;
  for (const [index, preset] of presets.entries()) at(['presets', index], () => checkPreset(preset));
  const last = presets.findLastIndex(isAddressing);
  if (last > 0) throw new ConfigError(['presets', last], 'only the first preset may name the target');
  if (last < 0 && (!multiplex || (network ?? 'tcp') !== 'tcp')) {
    throw new ConfigError(['presets'], 'the first preset has to name the target: ss-base or base-auth');
  }
  if (options.allowStreamCipher || networksOf(options).every((each) => protectionOf(presets, each) !== 'encrypted'))
    return;
  const index = presets.findIndex((each) => each.name === 'ss-stream-cipher' && methodOf(each) !== 'none');
  at(['presets', index], () => {
    throw streamCipherRefusal(
      { name: methodOf(presets[index] as PresetOptions) },
      `move to ss-aead-cipher. ${HOW_TO_OPT_IN}`,
    );
  });
}

type Protection = 'authenticated' | 'encrypted' | 'none';

export function protectionOf(presets: readonly PresetOptions[], network: 'tcp' | 'udp'): Protection {
  const has = (wanted: string): boolean => presets.some((each) => each.name === wanted && methodOf(each) !== 'none');
  if (has('ss-aead-cipher') || (network === 'tcp' && has('aead-random-cipher'))) return 'authenticated';
  return has('ss-stream-cipher') ? 'encrypted' : 'none';
}

/** Unless asked for, datagrams do not travel in the clear beside connections that are encrypted. */
export function carriesDatagrams({ presets, network }: Omit<ChainOptions, 'key'>): boolean {
  if (network !== undefined) return network !== 'tcp';
  const isExposed = protectionOf(presets, 'udp') === 'none' && protectionOf(presets, 'tcp') !== 'none';
  return presets.some(isAddressing) && !isExposed;
}

function networksOf(options: Omit<ChainOptions, 'key'>): ('tcp' | 'udp')[] {
  if (options.network === 'udp') return ['udp'];
  return carriesDatagrams(options) ? ['tcp', 'udp'] : ['tcp'];
}

export function warnOfWeakness(options: ChainOptions, log: Log): void {
  const { presets, multiplex } = options;
  for (const network of networksOf(options)) {
    const protection = protectionOf(presets, network);
    const asksForKey = presets[0]?.name === 'base-auth' && !(multiplex && network === 'tcp');
    const risk =
      protection === 'encrypted'
        ? 'authenticate no data, so others can alter, probe and decrypt it'
        : `encrypt nothing${asksForKey ? '' : ' and check no key, so anyone can use the server'}`;
    if (protection !== 'authenticated') log.warn(`these presets ${risk}: use ss-aead-cipher`, { network });
  }
}

/** The method, if the chain is Shadowsocks with an AEAD cipher and nothing else. */
export function shadowsocksMethodOf({ presets, multiplex }: ChainOptions): string | undefined {
  const [first, cipher, third] = presets;
  if (multiplex || third || first?.name !== 'ss-base' || cipher?.name !== 'ss-aead-cipher') return undefined;
  return isAead(methodOf(cipher)) ? methodOf(cipher) : undefined;
}

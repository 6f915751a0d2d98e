import type { Allows } from '../base/allows.ts';
import type { Config, OutboundOptions } from './schema.ts';

/** Only where somebody else chooses the method, and the config has not said otherwise. */
function allowingStreamCipher(outbound: OutboundOptions): OutboundOptions {
  const options = typeof outbound === 'string' ? { link: outbound } : outbound;
  if (!('link' in options) && options.type !== 'dynamic') return outbound;
  return { ...options, allowStreamCipher: options.allowStreamCipher ?? true };
}

/** Writes the consent of flags and variables into a config, so that `check --json` prints one that runs without them. */
export function withAllows(config: Config, { streamCiphers, plugins }: Allows): Config {
  const result = { ...config };
  if (plugins.length > 0) result.allowPlugins = [...new Set([...(config.allowPlugins ?? []), ...plugins])];
  if (streamCiphers && config.outbounds) {
    const entries = Object.entries(config.outbounds);
    result.outbounds = Object.fromEntries(entries.map(([name, outbound]) => [name, allowingStreamCipher(outbound)]));
  }
  return result;
}

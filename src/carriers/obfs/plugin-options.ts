// simple-obfs's SS_PLUGIN_OPTIONS as a carrier, so that a link or a config that names it needs no program.
import type { ObfsClientOptions } from './schema.ts';

/** They tune the plugin's own sockets, and change no byte. */
const HARMLESS = ['fast-open', 'mptcp'];
const KEYS = {
  obfs: ['mode', /^(http|tls)$/],
  'obfs-host': ['host', /^[!-~]{1,255}$/],
  'obfs-uri': ['path', /^\/[!-~]{0,1023}$/],
  'http-method': ['method', /^[A-Za-z]{1,16}$/],
} as const;

/** A path means that very program. */
export function isObfsPlugin(program: string): boolean {
  return ['obfs-local', 'obfs-server', 'simple-obfs'].includes(program);
}

/**
 * Nothing if only the program itself can honour `options`. A server's `failover` is its inbound's `fallback`, so it is
 * accepted only from a caller that gives `onFailover`.
 */
export function carriersOfObfsPlugin(
  options = '',
  onFailover?: (address: string) => void,
): ObfsClientOptions[] | undefined {
  const found: Record<string, string> = {};
  let failover: string | undefined;
  for (const [pair] of options.matchAll(/(?:\\.|[^\\;])+/gs)) {
    const [key = '', ...rest] = pair.replace(/\\(.)/gs, '$1').split('=');
    const value = rest.join('=');
    if (Object.hasOwn(KEYS, key)) {
      const [name, pattern] = KEYS[key as keyof typeof KEYS];
      if (!pattern.test(value)) return undefined;
      found[name] = value;
    } else if (key === 'failover' && onFailover && /:\d+$/.test(value)) failover = value;
    else if (!HARMLESS.includes(key)) return undefined;
  }
  const { mode, ...rest } = found;
  if (mode !== 'http' && mode !== 'tls') return undefined;
  if (failover) onFailover?.(failover);
  return [{ type: 'obfs', mode, ...rest }];
}

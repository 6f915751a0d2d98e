// The options of v2ray-plugin, as the carriers that do the same without it.
import { homedir } from 'node:os';
import { join } from 'node:path';
import { UsageError } from '../../base/errors.ts';
import type { ClientCarrierOptions, ServerCarrierOptions } from '../schemas.ts';
import { HOST, PATH } from './syntax.ts';

/** Its own name, Debian's, and those of its releases, such as v2ray-plugin_windows_amd64.exe. */
export const V2RAY_PLUGIN = /^(ss-)?v2ray-plugin(_[a-z]+_[a-z0-9_]+)?(\.exe)?$/;

/** The last two change nothing that a peer sees. */
const KNOWN = ['mode', 'tls', 'host', 'path', 'mux', 'server', 'cert', 'certRaw', 'key', 'loglevel', 'fastOpen'];

type Settings = Map<string, string> & { host: string; path: string };

/** Nothing where the program would do more than WebSocket. A backslash escapes, and the first of a name counts. */
function readSettings(options: string): Settings | undefined {
  const given = new Map<string, string>();
  const unescaped = (text: string): string => text.replace(/\\(.)/gs, '$1');
  for (const [, written = '', value = '1'] of options.matchAll(/((?:\\.|[^\\;=])+)(?:=((?:\\.|[^\\;])*))?/gs)) {
    const name = unescaped(written).trim();
    if (name !== '' && !given.has(name)) given.set(name, unescaped(value));
  }
  if ((given.get('mode') ?? 'websocket') !== 'websocket') return undefined;
  if ([...given.keys()].some((name) => !KNOWN.includes(name))) return undefined;

  const host = given.get('host') || 'cloudfront.com';
  const path = `/${(given.get('path') ?? '').replace(/^\//, '')}`.replace(/[^!-~]+/g, (text) =>
    Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
  if (!HOST.test(host)) throw new UsageError("v2ray-plugin's host is not a host name");
  if (!PATH.test(path)) throw new UsageError("v2ray-plugin's path is too long or holds a #");
  if (!/^\d+$/.test(given.get('mux') ?? '1')) throw new UsageError("v2ray-plugin's mux is a number, and 0 for none");
  return Object.assign(given, { host, path });
}

/** The plugin takes a certificate's base64 without the lines around it. */
function pemOf(raw: string): string {
  return raw.includes('-----BEGIN') ? raw : `-----BEGIN CERTIFICATE-----\n${raw.trim()}\n-----END CERTIFICATE-----\n`;
}

/**
 * For a client. Nothing if only the program can do it, as in its QUIC mode. `cert` names a local file, so a link's
 * options must be checked for that first. Throws a UsageError for a bad value.
 */
export function carriersOfV2rayPlugin(options = ''): ClientCarrierOptions[] | undefined {
  const settings = readSettings(options);
  if (!settings || settings.has('server')) return undefined;
  const { host, path } = settings;
  const websocket = {
    type: 'websocket',
    path,
    host,
    ...(Number(settings.get('mux') ?? 1) > 0 && { mux: true }),
  } as const;
  if (!settings.has('tls')) return [websocket];
  const [ca, raw] = [settings.get('cert'), settings.get('certRaw')];
  const trust = ca ? { ca } : raw ? { caText: pemOf(raw) } : {};
  return [{ type: 'tls', serverName: host, ...trust }, websocket];
}

/** The same for a server. Like the plugin, it looks for a certificate where acme.sh keeps one. */
export function serverCarriersOfV2rayPlugin(options = ''): ServerCarrierOptions[] | undefined {
  const settings = readSettings(options);
  if (!settings?.has('server') || (settings.has('certRaw') && !settings.has('cert'))) return undefined;
  const { host, path } = settings;
  const websocket = { type: 'websocket', path } as const;
  if (!settings.has('tls')) return [websocket];
  const kept = (name: string): string => join(homedir(), '.acme.sh', host, name);
  const cert = settings.get('cert') || kept('fullchain.cer');
  return [{ type: 'tls', cert, key: settings.get('key') || kept(`${host}.key`) }, websocket];
}

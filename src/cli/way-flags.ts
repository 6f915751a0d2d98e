// The flags by which `serve` offers more ways in.
import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { UsageError } from '../base/errors.ts';
import { type Address, formatAddress, parseAddress } from '../net/address.ts';
import type { WantedWays } from '../operator/node/offer.ts';
import { SHADOWSOCKS_WAYS, type ShadowsocksWay } from '../operator/ways.ts';
import { flag } from './input.ts';

const AT_HTTPS = ['tls', 'websocket', 'http2', 'quic', 'brook'] as const;

export interface WayFlags extends Partial<Record<(typeof AT_HTTPS)[number], boolean>> {
  https?: string;
  obfs?: string;
  obfsMode?: 'http' | 'tls';
  ssh?: string;
  fallback?: string;
  prefer?: ShadowsocksWay;
}

export function acceptWays(command: Command): Command {
  return command
    .option('--tls', 'also offer Shadowsocks inside TLS')
    .option('--websocket', 'also offer Shadowsocks inside a WebSocket over TLS, as Outline and v2ray-plugin speak it')
    .option('--http2', 'also offer Shadowsocks inside HTTP/2')
    .option('--quic', 'also offer Shadowsocks inside QUIC')
    .option('--brook', "also offer Brook's wssserver")
    .option('--https <host:port>', 'the port that those five share (default: :443)')
    .option('--obfs <host:port>', "also offer Shadowsocks in simple-obfs's disguise, on this port")
    .addOption(new Option('--obfs-mode <mode>', 'which disguise (default: http)').choices(['http', 'tls']))
    .option('--ssh <host:port>', 'also offer obfuscated SSH, on this port')
    .option('--fallback <site>', 'what visitors see at --https: a folder, or the host:port of a plain HTTP server')
    .addOption(new Option('--prefer <way>', "the way of a key's main link, and of invites").choices(SHADOWSOCKS_WAYS));
}

/** The host is empty for every address. */
function parseListen(text: string): Address {
  const address = parseAddress(text, '::');
  return text.trim().startsWith(':') ? { host: '', port: address.port } : address;
}

function parseSite(text: string): WantedWays['fallback'] {
  if (/^[^/\\]+:\d+$/.test(text)) return formatAddress(parseAddress(text));
  if (statSync(text, { throwIfNoEntry: false })?.isDirectory()) return { folder: resolve(text) };
  throw new UsageError('this is neither a folder nor host:port');
}

/** Nothing if no way is asked for. */
export function readWayFlags(flags: WayFlags): WantedWays | undefined {
  const shared = AT_HTTPS.filter((way) => flags[way]);
  if (flags.https !== undefined && shared.length === 0) {
    throw new UsageError('--https needs --tls, --websocket, --http2, --quic or --brook');
  }
  if (flags.fallback !== undefined && shared.every((way) => way === 'quic')) {
    throw new UsageError('--fallback needs --tls, --websocket, --http2 or --brook');
  }
  if (flags.obfsMode && flags.obfs === undefined) throw new UsageError('--obfs-mode needs --obfs');
  if (flags.prefer && !flags[flags.prefer]) throw new UsageError(`--prefer ${flags.prefer} needs --${flags.prefer}`);
  const https = shared.length > 0 ? flag('--https', flags.https ?? ':443', parseListen) : undefined;
  const [obfs, ssh] = (['obfs', 'ssh'] as const).map((way) => flag(`--${way}`, flags[way], parseListen));
  if (!https && !obfs && !ssh) return undefined;
  const fallback = flag('--fallback', flags.fallback, parseSite);
  return { shared, https, obfs, ssh, fallback, obfsMode: flags.obfsMode ?? 'http', preferred: flags.prefer };
}

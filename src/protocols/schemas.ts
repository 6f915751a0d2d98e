// The options of every protocol. Apart from index.ts, so that running a config does not load the validator.
import { blinksocksInbound, blinksocksOutbound } from './blinksocks/schema.ts';
import { brookInbound, brookOutbound } from './brook/schema.ts';
import { filesInbound } from './files/schema.ts';
import { httpOutbound } from './http/schema.ts';
import { proxyInbound } from './proxy/schema.ts';
import { shadowsocksInbound, shadowsocksOutbound } from './shadowsocks/schema.ts';
import { socks5Outbound } from './socks/schema.ts';
import { sshInbound, sshOutbound } from './ssh/schema.ts';
import { tunnelInbound } from './tunnel/schema.ts';

export const INBOUND_SCHEMAS = [
  proxyInbound,
  shadowsocksInbound,
  tunnelInbound,
  filesInbound,
  sshInbound,
  brookInbound,
  blinksocksInbound,
] as const;
export const OUTBOUND_SCHEMAS = [
  shadowsocksOutbound,
  socks5Outbound,
  httpOutbound,
  sshOutbound,
  brookOutbound,
  blinksocksOutbound,
] as const;

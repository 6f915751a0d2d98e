// The options of every protocol. Apart from index.ts, so that running a config does not load the validator.
import { proxyInbound } from './proxy/schema.ts';
import { shadowsocksInbound, shadowsocksOutbound } from './shadowsocks/schema.ts';
import { tunnelInbound } from './tunnel/schema.ts';

export const INBOUND_SCHEMAS = [proxyInbound, shadowsocksInbound, tunnelInbound] as const;
export const OUTBOUND_SCHEMAS = [shadowsocksOutbound] as const;

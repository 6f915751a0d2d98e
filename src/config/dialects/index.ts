// The dialects, in the order in which they are asked. Each translator loads on first use.
import type { Node } from '../read/tree.ts';
import { blinksocks } from './blinksocks/index.ts';
import { chrome } from './chrome/index.ts';
import { type Dialect, hasAnyKey } from './dialect.ts';
import { outlineClient, outlineServer, sip008 } from './outline/index.ts';
import { libev, openwrt, rust } from './shadowsocks/index.ts';

const DIALECTS: readonly Dialect[] = [openwrt, blinksocks, chrome, outlineServer, outlineClient, sip008, rust, libev];

/** Returns nothing for a native config, and for what nobody knows: the native reader names its keys. */
export function dialectOf(tree: Node): Dialect | undefined {
  return hasAnyKey(tree, 'inbounds', 'outbounds') ? undefined : DIALECTS.find((dialect) => dialect.detects(tree));
}

import { type Dialect, hasAnyKey } from '../dialect.ts';

const JOB =
  /^(socks|http|shadowsocks|tcptun|dnstun|httpfs|pprof|v2ray|v2socks|failover|random|roundrobin)(?![\p{L}\d-])/u;

export const chrome: Dialect = {
  name: 'chrome',
  detects: (tree) =>
    tree.kind === 'map' &&
    [...tree.entries].some(([key, { value }]) => JOB.test(key) && hasAnyKey(value, 'on', 'over', 'for', 'candidates')),
  translate: async (tree, context) => (await import('./jobs.ts')).translateChrome(tree, context),
};

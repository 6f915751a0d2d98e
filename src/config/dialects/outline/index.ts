import { type Dialect, hasAnyKey } from '../dialect.ts';

export const outlineServer: Dialect = {
  name: 'outline-ss-server',
  detects: (tree) => hasAnyKey(tree, 'keys', 'services'),
  translate: async (tree) => (await import('./server.ts')).translateOutlineServer(tree),
};

export const outlineClient: Dialect = {
  name: 'Outline client',
  // Without a prefix, the legacy object is a libev config too, and is left to that dialect.
  detects: (tree) =>
    hasAnyKey(tree, 'transport', 'error', 'endpoint', '$type') ||
    (hasAnyKey(tree, 'prefix') && hasAnyKey(tree, 'server') && !hasAnyKey(tree, 'local_port')),
  translate: async (tree, context) => (await import('./access-key.ts')).translateAccessKey(tree, context),
};

export const sip008: Dialect = {
  name: 'SIP008',
  // shadowsocks-rust has `servers` too.
  detects: (tree) =>
    hasAnyKey(tree, 'servers') && hasAnyKey(tree, 'version') && !hasAnyKey(tree, 'locals', 'local_port'),
  translate: outlineClient.translate,
};

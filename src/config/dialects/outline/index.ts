import type { Node } from '../../read/tree.ts';
import { type Dialect, hasAnyKey } from '../dialect.ts';

/** In JSON and without a prefix, the legacy object is a libev config too, and is left to that dialect. */
function isLegacyKey(tree: Node): boolean {
  if (tree.kind !== 'map' || !hasAnyKey(tree, 'server')) return false;
  const method = tree.entries.get('method')?.value;
  const isYaml = method?.kind === 'scalar' && !method.quoted;
  return hasAnyKey(tree, 'prefix') ? !hasAnyKey(tree, 'local_port') : isYaml && tree.entries.size === 4;
}

export const outlineServer: Dialect = {
  name: 'outline-ss-server',
  detects: (tree) => hasAnyKey(tree, 'keys', 'services'),
  translate: async (tree) => (await import('./server.ts')).translateOutlineServer(tree),
};

export const outlineClient: Dialect = {
  name: 'Outline client',
  detects: (tree) =>
    (tree.kind === 'scalar' && /^ss:\/\//i.test(tree.text)) ||
    hasAnyKey(tree, 'transport', 'error', 'endpoint', '$type') ||
    isLegacyKey(tree),
  translate: async (tree, context) => (await import('./access-key.ts')).translateAccessKey(tree, context),
};

export const sip008: Dialect = {
  name: 'SIP008',
  // shadowsocks-rust has `servers` too.
  detects: (tree) =>
    hasAnyKey(tree, 'servers') && hasAnyKey(tree, 'version') && !hasAnyKey(tree, 'locals', 'local_port'),
  translate: outlineClient.translate,
};

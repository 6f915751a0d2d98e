// A dialect is another tool's config format. It only translates into the native config: it has no engine code.
import type { Node } from '../read/tree.ts';
import type { Environment } from '../variables.ts';
import type { Translation } from './translation.ts';

/** Which of a tool's programs a file is meant for, where one file may serve several. */
export type Role = 'server' | 'local' | 'tunnel' | 'redir' | 'manager';

/** What the user has opted into, which another tool's file has no key for. */
export interface Allows {
  readonly streamCiphers: boolean;
  readonly plugins: readonly string[];
}

export interface DialectContext {
  readonly environment: Environment;
  readonly allows: Allows;
  /** The user's choice. Without one, the content decides. */
  readonly role?: Role;
}

export interface Dialect {
  /** As messages show it. */
  readonly name: string;
  /** By the keys alone, so that a file with a mistake is still told of it in its own terms. */
  detects(tree: Node): boolean;
  /** Throws a DocumentError. */
  translate(tree: Node, context: DialectContext): Promise<Translation>;
}

export function hasAnyKey(node: Node | undefined, ...keys: string[]): boolean {
  return node?.kind === 'map' && keys.some((key) => node.entries.has(key));
}

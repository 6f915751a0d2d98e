// The port and the secrets of a role or the gateway. They are kept while a role is off, so that its links come back.
import { randomInt } from 'node:crypto';
import { z } from 'zod';
import { UsageError } from '../../base/errors.ts';
import { RECORD } from './layout.ts';
import type { Secrets } from './role.ts';
import type { Tree } from './tree.ts';

/** Below the ports that systems give to outgoing connections. */
const RANDOM_PORTS = [10_000, 32_768] as const;

const keptSchema = z.strictObject({ port: z.int(), secrets: z.record(z.string(), z.string()) });

export interface Kept {
  readonly port: number;
  readonly secrets: Secrets;
}

export interface Tenant {
  readonly name: string;
  readonly enabled: boolean;
  /** As the profile names it. */
  readonly port?: number;
  readonly defaultPort?: number;
  makeSecrets(): Promise<Secrets>;
}

export const keptPath = (name: string): string => `${RECORD}/secrets/${name}.json`;
const readKept = (tree: Tree, name: string): Kept | undefined => tree.readJson(keptPath(name), keptSchema);

/** By name, for each that is enabled or once was. */
export async function settle(
  tree: Tree,
  tenants: readonly Tenant[],
  isTaken: (port: number) => Promise<boolean>,
): Promise<Map<string, Kept>> {
  const known = tenants.map((tenant) => {
    const kept = readKept(tree, tenant.name);
    return { ...tenant, kept, port: tenant.port ?? kept?.port ?? tenant.defaultPort };
  });
  const held = new Set(known.flatMap(({ kept }) => kept?.port ?? []));
  const used = new Set([...held, ...known.map(({ port }) => port)]);
  async function freePort(): Promise<number> {
    const port = randomInt(...RANDOM_PORTS);
    if (used.has(port) || (await isTaken(port))) return freePort();
    used.add(port);
    return port;
  }

  const settled = new Map<string, Kept>();
  const owners = new Map<number, string>();
  for (const { name, enabled, kept, port: named, makeSecrets } of known) {
    if (kept) settled.set(name, kept);
    if (!enabled) continue;
    const port = named ?? (await freePort());
    if (owners.has(port)) throw new UsageError(`${owners.get(port)} and ${name} both have port ${port}: change one`);
    owners.set(port, name);
    settled.set(name, { port, secrets: kept?.secrets ?? (await makeSecrets()) });
  }
  return settled;
}

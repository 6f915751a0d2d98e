// Plans, applies and removes a deployment. A plan has no effect until it is carried out.
import { readdirSync, rmSync } from 'node:fs';
import { z } from 'zod';
import { messageOf, UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { hashInName } from '../../protocols/files/checked.ts';
import { type Draft, draftOf, jsonOf } from './draft.ts';
import { DOWNLOADS_FOLDER } from './gateway/index.ts';
import { type Files, RECORD, SERVER_UNIT, SITE, STATE } from './layout.ts';
import type { ServedEntry } from './mirror/entry.ts';
import type { Profile } from './profile.ts';
import { type Program, whyUnusable } from './program.ts';
import { PLATFORMS } from './role.ts';
import { type Command, checkHost, removing, type System, starting, stopping } from './system.ts';
import type { Change, Tree } from './tree.ts';

const MIRROR = `${SITE}/${DOWNLOADS_FOLDER}`;
/** What the server listens on, and what the pages offer. */
const PORT_LIST = `${RECORD}/ports.json`;
const MIRROR_LIST = `${RECORD}/mirror.json`;

const servedSchema = z.array(
  z.object({
    name: z.string(),
    file: z.string(),
    path: z.string(),
    sha256: z.string(),
    size: z.number(),
    platforms: z.array(z.enum(PLATFORMS)),
  }),
);

export interface Steps {
  readonly changes: readonly Change[];
  readonly commands: readonly Command[];
}

interface OrderedSteps extends Steps {
  readonly files: Files;
  /** The commands on either side of the writing. */
  readonly before: readonly Command[];
  readonly after: readonly Command[];
}

export interface Plan extends Steps, Pick<Draft, 'openings' | 'gateway'> {
  /** The names of what the mirror lacks. */
  readonly fetches: readonly string[];
  /** Gives what was done, which depends on what could be fetched. */
  apply(log: Log): Promise<Steps>;
}

function refuseForeign(paths: readonly string[]): void {
  if (paths.length === 0) return;
  throw new UsageError(`not written by winnow deploy, or edited since: ${paths.join(', ')}. Move it away first`);
}

/** The mirror knows its own by their names. */
function mirrored(tree: Tree): string[] {
  const names = tree.has(MIRROR) ? readdirSync(tree.at(MIRROR)) : [];
  return names.filter((name) => hashInName(name)).map((name) => `${MIRROR}/${name}`);
}

async function runAll(system: System | undefined, commands: readonly Command[]): Promise<void> {
  for (const command of commands) {
    await system?.run(command).catch((error) => {
      throw new Error(`${messageOf(error)} (see journalctl -u ${SERVER_UNIT}; running this again goes on from here)`);
    });
  }
}

/** A reload that cannot open a port only logs it, so that has to be found beforehand. */
async function checkPorts(tree: Tree, system: System, { openings }: Draft): Promise<void> {
  const ours = tree.readJson(PORT_LIST, z.array(z.int())) ?? [];
  for (const [name, list] of openings) {
    for (const opening of list) {
      if (ours.includes(opening.port) || !(await system.isTaken(opening))) continue;
      throw new UsageError(`${opening.network} port ${opening.port} is in use: give ${name} another in a profile`);
    }
  }
}

export async function planDeployment(tree: Tree, profile: Profile, program: Program, system?: System): Promise<Plan> {
  const isTaken = async (port: number): Promise<boolean> =>
    system !== undefined &&
    ((await system.isTaken({ network: 'tcp', port })) || (await system.isTaken({ network: 'udp', port })));
  const draft = await draftOf(tree, profile, program, isTaken);
  if (system) {
    await checkHost(tree, system, draft.hasFirewall);
    await checkPorts(tree, system, draft);
    const flaw = whyUnusable(program);
    if (flaw) throw new UsageError(flaw);
  }

  const ports = [...new Set([...draft.openings.values()].flat().map(({ port }) => port))];
  async function stepsFor(served: readonly ServedEntry[]): Promise<OrderedSteps> {
    const files = (await draft.files(served)).set(MIRROR_LIST, jsonOf(served)).set(PORT_LIST, jsonOf(ports));
    const changes = tree.changesFor(files);
    const foreign = changes.filter(({ action }) => action === 'leave').map(({ path }) => tree.at(path));
    refuseForeign(foreign);
    const [before, after] = system ? [stopping(changes), starting(changes, draft.hasFirewall, isRetry)] : [[], []];
    return { files, changes, before, after, commands: [...before, ...after] };
  }

  if (tree.isNew) refuseForeign(mirrored(tree).map((path) => tree.at(path)));
  const isRetry = !tree.isComplete;
  const [own, ...others] = tree.readJson(MIRROR_LIST, servedSchema) ?? [];
  const wanted = new Map(draft.downloads.map(({ sha256, name }) => [sha256.toLowerCase(), name]));
  const held = [...(own ? [own] : []), ...others.filter(({ sha256 }) => wanted.has(sha256))].filter(({ path }) =>
    tree.has(`${MIRROR}/${path}`),
  );
  for (const { sha256 } of held) wanted.delete(sha256);
  const { changes, commands } = await stepsFor(held);
  return {
    changes,
    commands,
    openings: draft.openings,
    gateway: draft.gateway,
    fetches: [...(own && held.includes(own) ? [] : ["winnow's own package"]), ...wanted.values()],
    async apply(log) {
      const { fillMirror } = await import('./mirror/index.ts');
      await tree.makeFolders([RECORD, MIRROR]);
      const steps = await stepsFor(await fillMirror({ entries: draft.downloads, folder: tree.at(MIRROR), log }));
      if (steps.changes.length === 0 && !isRetry) return steps;
      await runAll(system, steps.before);
      await tree.write(steps.files, steps.changes);
      await runAll(system, steps.after);
      await tree.complete();
      return steps;
    },
  };
}

export async function planRemoval(tree: Tree, system?: System): Promise<Steps & { apply(): Promise<void> }> {
  if (tree.isNew) return { changes: [], commands: [], apply: async () => {} };
  const files = tree.changesFor(new Map());
  const folders = [...mirrored(tree), ...(system && tree.has(STATE) ? [STATE] : [])];
  const [before, after] = system ? [stopping(files), await removing(system)] : [[], []];
  return {
    changes: [...files, ...folders.map((path) => ({ action: 'delete' as const, path }))],
    commands: [...before, ...after],
    async apply() {
      await runAll(system, before);
      for (const path of folders) rmSync(tree.at(path), { recursive: true, force: true });
      await tree.write(new Map(), files);
      await runAll(system, after);
      tree.forget();
    },
  };
}

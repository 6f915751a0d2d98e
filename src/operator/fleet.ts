// The nodes that share a store: which of them are healthy, and which a key's holder is sent to.
import { createHash } from 'node:crypto';
import type { NodeReport, Settings } from './model.ts';
import type { Operator } from './operator.ts';
import { type Store, Unreachable } from './store/store.ts';

/** A running node reports itself at least this often, and after each revision. */
export const REPORT_MS = 2000;
/** One that has been silent for longer is taken to be dead. */
export const SILENCE_MS = 3 * REPORT_MS;
const MOST_LISTED = 32;

export const HEALTHS = ['healthy', 'silent', 'stopped'] as const;

export interface Member {
  readonly node: NodeReport;
  readonly health: (typeof HEALTHS)[number];
  readonly isDrained: boolean;
  /** Since its last report, by the store's clock. */
  readonly silentMs: number;
}

export const isRunning = ({ stopped, seenAt }: NodeReport, now: number): boolean =>
  !stopped && now - seenAt < SILENCE_MS;

export const isListed = ({ health, isDrained }: Member): boolean => health === 'healthy' && !isDrained;

/** The one seen last comes first. */
export async function membersOf(store: Store, { drainedNodes = [] }: Settings): Promise<Member[]> {
  const [now, nodes] = [await store.now(), await store.nodes()];
  return nodes.map((node) => {
    const silentMs = Math.max(now - node.seenAt, 0);
    const health = node.stopped ? 'stopped' : isRunning(node, now) ? 'healthy' : 'silent';
    return { node, health, isDrained: drainedNodes.includes(node.id), silentMs };
  });
}

const lastMembers = new WeakMap<Store, Member[]>();

/** While the database is down, those of the last answer, if there was one. */
async function knownMembersOf(store: Store, settings: Settings): Promise<Member[]> {
  try {
    lastMembers.set(store, await membersOf(store, settings));
  } catch (error) {
    if (!(error instanceof Unreachable)) throw error;
  }
  return lastMembers.get(store) ?? [];
}

/** Rendezvous hashing: when a node comes or goes, the others keep their order for every key. */
function inOrderFor(keyId: string, members: readonly Member[]): Member[] {
  return members
    .map((member) => ({ member, rank: createHash('sha256').update(`${member.node.id} ${keyId}`).digest() }))
    .sort((a, b) => a.rank.compare(b.rank))
    .map(({ member }) => member);
}

export interface Placement {
  /** Never empty. The key's own node comes first. */
  readonly nodes: readonly NodeReport[];
  /** Where else its document may be had, the likeliest first. */
  readonly endpoints: readonly string[];
}

/** `own` is the node that answers, and so is alive whatever the store last heard of it. */
export async function placementOf(
  store: Store,
  own: NodeReport,
  keyId: string,
  settings: Settings,
): Promise<Placement> {
  if (!own.isInFleet) return { nodes: [own], endpoints: [] };
  const others = (await knownMembersOf(store, settings)).filter(({ node }) => node.id !== own.id && node.isInFleet);
  const isDrained = settings.drainedNodes?.includes(own.id) ?? false;
  const all = inOrderFor(keyId, [...others, { node: own, health: 'healthy', isDrained, silentMs: 0 }]);
  // A drained node still serves, which is better than none.
  const listed = all.some(isListed) ? all.filter(isListed) : all.filter(({ health }) => health === 'healthy');
  // After an outage of the store all look silent for a moment, and a client must not forget them over that.
  const silent = all.filter((member) => member.health === 'silent' && !member.isDrained);
  return {
    nodes: listed.slice(0, MOST_LISTED).map(({ node }) => node),
    endpoints: [...listed, ...silent].flatMap(({ node }) => (node.isTrusted && node.inviteUrl) || []),
  };
}

/** The listed node that new links should name. It stays the same for as long as it can. */
export function firstListed(members: readonly Member[]): NodeReport | undefined {
  const lacks = ({ inviteUrl, isTrusted }: NodeReport): number => (inviteUrl ? (isTrusted ? 0 : 1) : 2);
  return members
    .flatMap((member) => (isListed(member) ? member.node : []))
    .sort((a, b) => lacks(a) - lacks(b) || a.id.localeCompare(b.id))[0];
}

/** What new links are made from: the operator's node, or another while that one is drained. */
export async function linkSource(operator: Operator): Promise<{ settings: Settings; node: NodeReport }> {
  const [settings, own] = [await operator.store.settings(), await operator.node()];
  const other = settings.drainedNodes?.includes(own.id) ? firstListed(await membersOf(operator.store, settings)) : own;
  return { settings, node: other ?? own };
}

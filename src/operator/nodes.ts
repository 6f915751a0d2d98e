// What an operator sees of a fleet's nodes, and does to them.
import { UsageError } from '../base/errors.ts';
import { formatAddress } from '../net/address.ts';
import { isListed, type Member, membersOf } from './fleet.ts';
import type { NodeLoad } from './model.ts';
import type { Operator } from './operator.ts';

const SHORTEST_ID = 4;

export class NoSuchNode extends UsageError {}
/** The node's state forbids it. Nothing was changed. */
export class NodeInUse extends UsageError {}

export interface NodeView extends Omit<Member, 'node'> {
  readonly id: string;
  readonly address: string;
  readonly seenAt: number;
  readonly inviteUrl?: string;
  readonly load?: NodeLoad;
}

export interface FleetView {
  readonly nodes: NodeView[];
  readonly warning?: string;
}

function warningOf(members: readonly Member[]): string | undefined {
  const healthy = members.filter(({ health }) => health === 'healthy');
  if (healthy.length === 0) return 'No node is running.';
  if (!healthy.some(isListed)) {
    return 'Every healthy node is drained, so dynamic keys go on listing the drained ones. Start or undrain a node.';
  }
  const addresses = healthy.map(({ node }) => formatAddress(node));
  const twice = addresses.find((address, at) => addresses.indexOf(address) !== at);
  return twice && `Several nodes give their address as ${twice}. Start each with a --host of its own.`;
}

/** In the order of their addresses. */
export async function listNodes({ store }: Operator): Promise<FleetView> {
  const members = await membersOf(store, await store.settings());
  const nodes = members.map(({ node, ...state }): NodeView => {
    const { id, seenAt, inviteUrl } = node;
    const load = state.health === 'healthy' ? node.load : undefined;
    return { id, address: formatAddress(node), ...state, seenAt, inviteUrl, load };
  });
  nodes.sort((a, b) => a.address.localeCompare(b.address, 'en', { numeric: true }) || a.id.localeCompare(b.id));
  return { nodes, warning: warningOf(members) };
}

/** By its id, the start of that, its host or its address. */
function find(members: readonly Member[], name: string): Member {
  const isNamed = ({ node }: Member): boolean =>
    [node.host, formatAddress(node)].includes(name) || (name.length >= SHORTEST_ID && node.id.startsWith(name));
  const exact = members.find(({ node }) => node.id === name);
  const [found, another] = exact ? [exact] : members.filter(isNamed);
  if (!found) throw new NoSuchNode(`there is no node "${name}"`);
  if (another) throw new UsageError(`"${name}" fits several nodes: give the id`);
  return found;
}

/** A drained node goes on serving, and dynamic keys no longer name it. */
export async function setDrained(
  operator: Operator,
  name: string,
  { isDrained, force = false }: { isDrained: boolean; force?: boolean },
): Promise<FleetView> {
  const { store } = operator;
  const members = await membersOf(store, await store.settings());
  const { node, health } = find(members, name);
  if (isDrained && !node.isInFleet && health === 'healthy') {
    throw new NodeInUse('this server is in no fleet, so its keys have nowhere else to go');
  }
  // Judged inside the transaction, so that two operators cannot each drain the last but one.
  await store.updateSettings(({ drainedNodes = [] }) => {
    const left = members.filter((each) => each.health === 'healthy' && !drainedNodes.includes(each.node.id));
    if (isDrained && !force && left.length === 1 && left[0]?.node === node) {
      throw new NodeInUse(`${formatAddress(node)} is the last healthy node: start its replacement first, or force it`);
    }
    const others = drainedNodes.filter((id) => id !== node.id && members.some((each) => each.node.id === id));
    return { drainedNodes: isDrained ? [...others, node.id] : others };
  });
  return listNodes(operator);
}

/** Its usage stays counted, and what it has yet to hand in is still added once if it returns. */
export async function forgetNode({ store }: Operator, name: string): Promise<void> {
  const { node, health, isDrained } = find(await membersOf(store, await store.settings()), name);
  if (health === 'healthy') {
    throw new NodeInUse(`${formatAddress(node)} is running, and would report itself again: stop it first`);
  }
  await store.removeNode(node.id);
  if (!isDrained) return;
  await store.updateSettings(({ drainedNodes }) => ({ drainedNodes: drainedNodes?.filter((id) => id !== node.id) }));
}

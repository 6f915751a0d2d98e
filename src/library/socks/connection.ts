// One client, from its greeting to its command. The commands are those of the engine's SOCKS inbound, on a router of hooks.
import type { Volume } from '../../base/tally.ts';
import type { Address } from '../../net/address.ts';
import type { Arrival, Mapping } from '../../net/inbound.ts';
import type { Resolver } from '../../net/resolver.ts';
import type { Stream } from '../../net/stream.ts';
import { type CommandContext, carryOut, type Replies } from '../../protocols/proxy/client.ts';
import type { Users } from '../../protocols/proxy/users.ts';
import { SOCKS5, serveCommand, takeRequest } from '../../protocols/socks/inbound.ts';
import { COMMAND } from '../../protocols/socks/socks5.ts';
import type { MappingTable } from '../../routing/mappings.ts';
import type { TargetPolicy } from '../../routing/target-policy.ts';
import { HookedPackets, Ledger } from './datagrams.ts';
import { offer } from './handler.ts';
import { Hooks, hookFailed, notify } from './hooks.ts';
import { logIn } from './login.ts';
import { addressOf, type Settings } from './options.ts';
import { bindTo, connectTo, filtered } from './streams.ts';
import { Targets } from './targets.ts';

type Command = keyof typeof COMMAND;

/** What the connections of one server share. */
export interface Shared {
  readonly settings: Settings;
  readonly users: Users;
  readonly policy: TargetPolicy;
  readonly resolver: Resolver;
  readonly mappings: MappingTable;
  /** The streams to targets. One outlasts its client while it has bytes to send. */
  readonly upstreams: Set<Stream>;
}

export class Connection {
  private readonly shared: Shared;
  private readonly stream: Stream;
  private readonly arrival: Arrival;
  private readonly hooks: Hooks;
  private readonly volume: Volume = { sent: 0, received: 0 };
  private user: string | undefined;

  constructor(shared: Shared, stream: Stream, arrival: Arrival) {
    this.shared = shared;
    this.stream = stream;
    this.arrival = arrival;
    const userOf = (): string | undefined => this.user;
    const client = {
      source: addressOf(arrival.source),
      local: addressOf(arrival.local),
      get user() {
        return userOf();
      },
    };
    this.hooks = new Hooks(shared.settings, client);
  }

  /** `isCarried`: the connection is not plain TCP, so a UDP port beside it would not be covered. */
  start(isCarried: boolean): void {
    this.serve(isCarried).catch((error) => {
      this.hooks.report(error);
      this.stream.abort();
    });
  }

  onClosed(): void {
    const { hooks, volume } = this;
    hooks.gone.cancel();
    notify(
      () => hooks.settings.onClose?.(hooks.client, { up: volume.sent, down: volume.received }),
      (error) => hooks.report(hookFailed('onClose', error)),
    );
  }

  private async serve(isCarried: boolean): Promise<void> {
    const { stream, arrival, hooks } = this;
    const { settings, users, policy, resolver, mappings } = this.shared;
    const login = await logIn(stream, users, hooks);
    if (!login) return;
    this.user = login.user;

    const replies: Replies = {
      granted: SOCKS5.granted,
      failed(error) {
        hooks.report(error);
        return SOCKS5.failed(error);
      },
    };
    const served = (Object.keys(COMMAND) as Command[]).filter((name) => settings.commands[name]);
    const request = await takeRequest(
      stream,
      { ...SOCKS5, ...replies },
      served.map((name) => COMMAND[name]),
    );
    if (!request) return;

    const command = served.find((name) => COMMAND[name] === request.code) as Command;
    const asked = addressOf(request.address);
    const targets = new Targets(hooks, command, policy, resolver);
    const router = this.routerFor(targets, asked);
    const context: CommandContext = {
      router,
      counters: mappings.counters,
      udpHost: settings.udpHost,
      udpInStream: undefined,
      isCarried,
    };
    const client = { stream, arrival, context };
    return carryOut(client, replies, async () => {
      // The address of an association is not a target.
      if (command !== 'associate') await targets.judge(asked);
      const handler = settings.commands[command];
      if (typeof handler === 'function' && !(await offer(handler, client, targets, asked))) return;
      if (!stream.closed) await serveCommand(client, { source: arrival.source }, request, replies);
    });
  }

  private routerFor(targets: Targets, asked: Address): CommandContext['router'] {
    const open = new Map<string, Mapping>();
    let ledger: Ledger | undefined;
    return {
      carriesPackets: true,
      connect: async (_flow, cancellation) => {
        const destination = await targets.find(asked);
        return filtered(targets, destination.target, this.kept(await connectTo(targets, destination, cancellation)));
      },
      bind: async (_flow, cancellation) => {
        const destination = await targets.find(asked);
        const binding = await bindTo(destination, cancellation);
        const accepted = binding.accepted.then(async ({ stream, from }) => ({
          stream: await filtered(targets, destination.target, this.kept(stream)),
          from,
        }));
        return { address: binding.address, accepted };
      },
      findMapping: (id) => open.get(id),
      openMapping: (id, { source }, client) => {
        ledger ??= new Ledger();
        const packets = new HookedPackets(targets, this.volume, ledger);
        const mapping = this.shared.mappings.open(this.user ?? source.host, client, packets, () => open.delete(id));
        open.set(id, mapping);
        return mapping;
      },
    };
  }

  private kept(upstream: Stream): Stream {
    const { upstreams } = this.shared;
    upstream.volume = this.volume;
    upstream.owner = { onStreamClosed: () => upstreams.delete(upstream) };
    if (!upstream.closed) upstreams.add(upstream);
    return upstream;
  }
}

// A TCP port that a plugin holds. What it accepts reaches us on a loopback port.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../base/context.ts';
import { codeOf } from '../base/errors.ts';
import { findProgram, type Program } from '../carriers/plugin/program.ts';
import type { Run } from '../carriers/plugin/run.ts';
import type { PluginOptions } from '../carriers/plugin/schema.ts';
import { LOOPBACK, POLL_MS, Supervisor, vacant } from '../carriers/plugin/supervisor.ts';
import type { InboundOptions } from '../config/schema.ts';
import type { Address } from '../net/address.ts';
import { withTimeout } from '../net/cancellation.ts';
import { holdInternalPort } from '../net/internal-ports.ts';
import { sockets } from '../net/sockets/index.ts';
import { type Door, type Front, type Service, TcpDoor } from './door.ts';
import { holdersOf } from './keys.ts';
import type { Lobby } from './lobby.ts';

/** After this, a plugin that still runs is taken to be well: some listen on UDP alone. */
const STARTING_MS = 5000;
const KNOCK_MS = 500;
const WILDCARDS: Record<string, string> = { '::': '::1', '0.0.0.0': '127.0.0.1' };

function isListening({ host, port }: Address): Promise<boolean> {
  const to = { host: WILDCARDS[host] ?? host, port };
  return withTimeout(KNOCK_MS, undefined, async (cancellation) =>
    (await sockets.connect(to, {}, cancellation)).close(),
  ).then(
    () => true,
    () => false,
  );
}

class PluginDoor implements Door {
  readonly network = 'tcp';
  address: Address;
  private readonly program: Program;
  private readonly ipv6Only: boolean;
  private readonly context: Context;
  private readonly inner: TcpDoor;
  private supervisor: Supervisor | undefined;
  private releasePort: (() => void) | undefined;

  constructor(address: Address, program: Program, ipv6Only: boolean, context: Context) {
    this.address = address;
    this.program = program;
    this.ipv6Only = ipv6Only;
    this.context = context;
    this.inner = new TcpDoor(LOOPBACK, {}, context.counters);
  }

  get lobby(): Lobby | undefined {
    return this.inner.lobby;
  }

  async open(): Promise<void> {
    try {
      this.address = await vacant(this.address, this.ipv6Only);
    } catch (error) {
      // The plugin may have the capability that we lack.
      if (codeOf(error) !== 'EACCES') throw error;
    }
    await this.inner.open();
    // It stays open while the plugin is down.
    this.releasePort = holdInternalPort(this.inner.address.port);
    const { host, port } = this.address;
    const listens = await this.launch(host);
    // Some plugins take "::" for both families and fail on a list. Others take it for IPv6 alone, and read libev's list.
    if (listens && host === '::' && !this.ipv6Only && !(await isListening({ host: '0.0.0.0', port }))) {
      await this.supervisor?.stop();
      await this.launch('::|0.0.0.0');
    }
  }

  serve(service: Service): void {
    this.inner.serve(service);
  }

  stopAccepting(): void {
    this.inner.close();
  }

  async close(): Promise<void> {
    this.inner.close();
    this.releasePort?.();
    this.releasePort = undefined;
    await this.supervisor?.stop();
  }

  /** Returns whether the plugin was seen to listen, and rejects if it ends first. */
  private async launch(host: string): Promise<boolean> {
    const ends = { remote: { host, port: this.address.port }, local: this.inner.address };
    const supervisor = new Supervisor(this.program, this.context.log, async () => ends);
    const run = await supervisor.tryOnce();
    const listens = await this.comesToListen(run);
    if (run.isOver) {
      const cause = await run.ended;
      const { last } = supervisor.output;
      throw new Error(`the plugin "${this.program.name}" has ended (${cause})${last ? `: ${last}` : ''}`);
    }
    supervisor.keep(run);
    this.supervisor = supervisor;
    return listens;
  }

  private async comesToListen(run: Run): Promise<boolean> {
    while (!run.isOver && performance.now() - run.startedAt < STARTING_MS) {
      if (await isListening(this.address)) return true;
      await sleep(POLL_MS);
    }
    return false;
  }
}

export function pluginFront(plugin: PluginOptions, inbound: InboundOptions, context: Context): Front {
  const program = findProgram(plugin);
  const limits = [inbound, ...holdersOf(inbound)].map((holder) => holder.limits);
  if (limits.some((set) => set?.allow || set?.ban || set?.addresses)) {
    context.log.warn('behind a plugin every TCP client is 127.0.0.1, also to the limits allow, ban and addresses');
  }
  const ipv6Only = inbound.socket?.ipv6Only ?? false;
  return { identity: program, doorAt: (address) => new PluginDoor(address, program, ipv6Only, context) };
}

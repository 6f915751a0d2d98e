// The way out for the datagrams of one port of a client.
import { BoundedMap } from '../../base/bounded-map.ts';
import type { Volume } from '../../base/tally.ts';
import { type Address, formatAddress, MAX_ADDRESS_BYTES } from '../../net/address.ts';
import { createDirect } from '../../net/direct.ts';
import { MAX_DATAGRAM_BYTES, type PacketConn, type PacketHandler } from '../../net/packets.ts';
import { NO_NAMES } from '../../net/resolver.ts';
import { addressOf } from './options.ts';
import type { Destination, Targets } from './targets.ts';
import type { SocksDatagram } from './types.ts';

const VERDICT_MS = 30_000;
const MAX_TARGETS = 1024;
const MAX_LEGS = 16;
/** Of datagrams that wait for a hook, in each direction. */
const MAX_WAITING_BYTES = 1024 * 1024;
const BYTES_OF_AN_ENTRY = 1024;
/** What still fits behind a header. */
const MAX_PAYLOAD_BYTES = MAX_DATAGRAM_BYTES - 3 - MAX_ADDRESS_BYTES;
const SHARED_LEG = '';

interface Verdict {
  /** Nothing if the target is refused. */
  readonly destination: Promise<Destination | undefined>;
  readonly until: number;
}

/** What the ports of one association share, so that more ports buy a client no more memory. */
export class Ledger {
  readonly verdicts = new BoundedMap<string, Verdict>(MAX_TARGETS);
  /** Only these hosts may answer, since the rules know nothing of the others. */
  readonly contacted = new BoundedMap<string, true>(MAX_TARGETS);
  readonly waiting = { up: 0, down: 0 };
}

export class HookedPackets implements PacketConn {
  private readonly targets: Targets;
  private readonly volume: Volume;
  private readonly ledger: Ledger;
  /** A rewritten target has a leg to itself, so that its replies come back under the address that was asked for. */
  private readonly legs = new Map<string, PacketConn>();
  private handler: PacketHandler | undefined;
  private closed = false;

  constructor(targets: Targets, volume: Volume, ledger: Ledger) {
    this.ledger = ledger;
    this.targets = targets;
    this.volume = volume;
  }

  attach(handler: PacketHandler): void {
    this.handler = handler;
  }

  send(bytes: Buffer, to: Address): boolean {
    return this.hold('up', bytes, async (copy) => {
      const asked = addressOf(to);
      const destination = await this.destinationOf(asked);
      const data = destination && (await this.passed('up', asked, copy));
      if (!data || this.closed) return;
      const host = destination.hosts[0] as string;
      this.ledger.contacted.set(host, true);
      const leg = this.legFor(destination.isRewritten ? asked : undefined);
      if (leg.send(data, { host, port: destination.target.port })) this.volume.sent += data.length;
    });
  }

  close(): void {
    this.closed = true;
    for (const leg of this.legs.values()) leg.close();
    this.legs.clear();
  }

  private receive(bytes: Buffer, from: Address): void {
    this.volume.received += bytes.length;
    this.hold('down', bytes, async (copy) => {
      const data = await this.passed('down', from, copy);
      if (data && !this.closed) this.handler?.onPacket(data, from);
    });
  }

  private hold(direction: SocksDatagram['direction'], bytes: Buffer, work: (copy: Buffer) => Promise<void>): boolean {
    const cost = bytes.length + BYTES_OF_AN_ENTRY;
    if (this.closed || this.ledger.waiting[direction] + cost > MAX_WAITING_BYTES) return false;
    this.ledger.waiting[direction] += cost;
    work(Buffer.from(bytes))
      .catch((error) => this.report(error))
      .then(() => {
        this.ledger.waiting[direction] -= cost;
      });
    return true;
  }

  private report(error: unknown): undefined {
    const { hooks } = this.targets;
    if (!hooks.gone.reason) hooks.report(error);
  }

  private destinationOf(asked: Address): Verdict['destination'] {
    const key = formatAddress(asked);
    const known = this.ledger.verdicts.get(key);
    if (known && known.until > performance.now()) return known.destination;
    const destination = Promise.all([
      known?.destination,
      this.targets.judge(asked).then(() => this.targets.find(asked)),
    ]).then(
      ([before, found]) => {
        // A flow must not hop between a name's addresses.
        const kept = found.hosts.filter((host) => host === before?.hosts[0]);
        return kept.length > 0 ? { ...found, hosts: kept } : found;
      },
      (error) => {
        // A refusal stands for a while. After a failure, the next datagram tries again.
        if (error.code !== 'EBLOCKED') this.ledger.verdicts.delete(key);
        return this.report(error);
      },
    );
    this.ledger.verdicts.set(key, { destination, until: performance.now() + VERDICT_MS });
    return destination;
  }

  private async passed(
    direction: SocksDatagram['direction'],
    address: Address,
    data: Buffer,
  ): Promise<Buffer | undefined> {
    const { hooks } = this.targets;
    const { datagram } = hooks.settings;
    if (!datagram) return data;
    return hooks.call('datagram', async () => {
      const result = await datagram({ client: hooks.client, direction, address, data });
      if (result === undefined) return undefined;
      if (result instanceof Uint8Array && result.length <= MAX_PAYLOAD_BYTES) return Buffer.from(result);
      throw new Error(`it must return at most ${MAX_PAYLOAD_BYTES} bytes, or nothing`);
    });
  }

  private legFor(standsFor: Address | undefined): PacketConn {
    const { legs } = this;
    const key = standsFor ? formatAddress(standsFor) : SHARED_LEG;
    const known = legs.get(key);
    if (known) return known;
    if (legs.size === MAX_LEGS) {
      const oldest = [...legs.keys()].find((other) => other !== SHARED_LEG) as string;
      legs.get(oldest)?.close();
      legs.delete(oldest);
    }
    const leg = createDirect(NO_NAMES).openPackets({});
    leg.attach({
      onPacket: (bytes, from) => {
        if (this.ledger.contacted.has(from.host)) this.receive(bytes, standsFor ?? addressOf(from));
      },
      onClose: (error) => {
        legs.delete(key);
        if (error) this.report(error);
      },
    });
    legs.set(key, leg);
    return leg;
  }
}

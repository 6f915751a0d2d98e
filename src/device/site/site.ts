// Between a site's device and its link. Only packets between the two sites' networks pass, either way,
// and none comes in to a control listener.
import type { Context } from '../../base/context.ts';
import { readIpv4, readIpv6 } from '../../net/ip.ts';
import type { Site, SiteWire } from '../../net/site.ts';
import type { TargetPolicy } from '../../routing/target-policy.ts';
import type { SiteDevice } from './device.ts';
import { type Layout, runsBetween } from './layout.ts';
import { targetPortOf } from './target-port.ts';

type Device = Pick<SiteDevice, 'onPacket' | 'write'>;
/** At the end that dials: asks for a link, and returns what stops asking. */
type Join = (site: Site) => () => void;

export class JoinedSite implements Site {
  private readonly layout: Layout;
  private readonly device: Device;
  private readonly policy: TargetPolicy;
  private readonly context: Context;
  private readonly join: Join | undefined;
  private leave: (() => void) | undefined;
  /** Oldest first: a link that was given up lingers beside its successor. The limit on a key's sessions bounds them. */
  private wires: SiteWire[] = [];
  private isRefused = false;
  private isRunning = false;

  constructor(layout: Layout, device: Device, policy: TargetPolicy, context: Context, join: Join | undefined) {
    this.layout = layout;
    this.device = device;
    this.policy = policy;
    this.context = context;
    this.join = join;
  }

  start(): void {
    this.isRunning = true;
    this.device.onPacket = (packet) => this.send(packet);
    this.leave = this.join?.(this);
  }

  close(): void {
    this.isRunning = false;
    this.device.onPacket = undefined;
    this.leave?.();
  }

  attach(wire: SiteWire): void {
    this.isRefused = false;
    if (this.wires.push(wire) === 1) this.context.log.info('the sites are joined');
  }

  detach(wire: SiteWire): void {
    this.wires = this.wires.filter((each) => each !== wire);
    if (this.isRunning && this.wires.length === 0) {
      this.context.log.warn('the sites are apart: packets between them are dropped');
    }
  }

  onRefused(): void {
    if (!this.isRefused) this.context.log.warn('the server has no site for this key: name the key in its "sites"');
    this.isRefused = true;
  }

  receive(packet: Buffer): void {
    const { layout, context } = this;
    if (!runsBetween(packet, layout.remote, layout.local) || this.mayReachControl(packet))
      context.counters.add('site.refused');
    else if (!this.isRunning || !this.device.write(packet)) context.counters.add('site.dropped');
  }

  private mayReachControl(packet: Buffer): boolean {
    const port = targetPortOf(packet);
    if (port === 'none' || (port !== 'hidden' && !this.policy.protects(port))) return false;
    const host = (packet[0] as number) >> 4 === 4 ? readIpv4(packet, 16) : readIpv6(packet, 24);
    // The policy's list of addresses may be older than the device.
    return this.layout.own.has(host) || this.policy.isLocal(host);
  }

  private send(packet: Buffer): void {
    const { layout, context } = this;
    if (!runsBetween(packet, layout.local, layout.remote)) context.counters.add('site.foreign');
    else if (!this.wires.at(-1)?.sendPacket(packet)) context.counters.add('site.dropped');
  }
}

// A site's TUN device and its routes. It outlasts the reloads that keep its name.
import { messageOf, UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { requireDevice } from '../support.ts';
import { runTool } from '../tools.ts';
import { openTun, type Tun } from '../tun/device.ts';
import type { DeviceSettings } from './layout.ts';

/** Marks our routes, so that `ip route flush proto 87` finds them. */
const PROTOCOL = '87';
const METRIC = { device: '1', backstop: '2' };

const ip = (...args: string[]): Promise<string> => runTool('ip', args);
const familyOf = (network: string): string => (network.includes(':') ? '-6' : '-4');
const describe = (settings: DeviceSettings | undefined): string =>
  JSON.stringify([settings?.addresses, settings?.routes, settings?.mtu]);

export class SiteDevice {
  /** The packet is borrowed. */
  onPacket: ((packet: Buffer) => void) | undefined;
  private readonly name: string;
  private readonly log: Log;
  private tun: Tun | undefined;
  private settings: DeviceSettings | undefined;

  constructor(name: string, log: Log) {
    this.name = name;
    this.log = log;
  }

  /** Makes or changes the device. `undo` is given what puts it back, before anything can fail. */
  async prepare(settings: DeviceSettings, undo: (() => unknown)[]): Promise<void> {
    const before = this.settings;
    if (describe(before) === describe(settings)) return;
    requireDevice('a site', ['core', 'CAP_NET_ADMIN']);
    for (const route of settings.routes) await this.refuseRivals(route);
    undo.push(() => (before ? this.configure(before) : this.close()));
    await this.configure(settings);
  }

  write(packet: Buffer): boolean {
    return this.tun?.write(packet) ?? false;
  }

  close(): void {
    this.tun?.close();
    this.tun = undefined;
    this.settings = undefined;
  }

  /** A route that is as narrow as ours, or narrower, would take packets past the link. */
  private async refuseRivals(route: string): Promise<void> {
    const lines = (await ip(familyOf(route), 'route', 'show', 'root', route)).split('\n');
    const rival = lines.find(
      (line) => !/^(\s*$|unreachable |blackhole )/.test(line) && !line.includes(` dev ${this.name} `),
    );
    if (rival) throw new UsageError(`this machine has another route into ${route}: ${rival.trim()}`);
  }

  private async configure(settings: DeviceSettings): Promise<void> {
    const { name } = this;
    const put = (route: string, metric: string, ...where: string[]): Promise<string> =>
      ip(familyOf(route), 'route', 'replace', ...where, 'proto', PROTOCOL, 'metric', metric);
    const isNew = !this.tun;
    const tun = this.tun ?? this.open();
    // These stay when the device goes, however it goes, so that the default route never takes its place.
    for (const route of settings.routes) await put(route, METRIC.backstop, 'unreachable', route);
    if (!isNew) {
      // Going down drops its routes.
      await ip('link', 'set', 'dev', name, 'down');
      await ip('address', 'flush', 'dev', name);
    }
    await tun.configure(settings.addresses, settings.mtu);
    for (const route of settings.routes) await put(route, METRIC.device, route, 'dev', name);
    this.settings = settings;
  }

  private open(): Tun {
    this.tun = openTun(this.name);
    this.tun.attach({
      onPacket: (packet) => this.onPacket?.(packet),
      onClose: (error) => {
        this.tun = undefined;
        this.settings = undefined;
        this.log.error("a site's device is gone: nothing passes until a reload", { cause: messageOf(error) });
      },
    });
    return this.tun;
  }
}

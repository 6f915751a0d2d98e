// Joins the sites of a config to its keys and outbounds. Loaded only by those who use them.
import { at, ConfigError, UsageError, unknownName } from '../base/errors.ts';
import type { Config } from '../config/schema.ts';
import { SiteDevice } from '../device/site/device.ts';
import { type Layout, layoutOf, overlaps } from '../device/site/layout.ts';
import type { SiteOptions } from '../device/site/schema.ts';
import { JoinedSite } from '../device/site/site.ts';
import { parseAddress } from '../net/address.ts';
import type { Site } from '../net/site.ts';
import type { Step, Way } from '../routing/steering.ts';
import type { TargetPolicy } from '../routing/target-policy.ts';
import { type Keys, keyGroupOf } from './keys.ts';
import type { Parts } from './parts.ts';

export interface SitePlan {
  /** Those that wait for a client, by the id of its key. */
  readonly byKey: ReadonlyMap<string, Site>;
  /** Readies the devices, and then runs `next`. If either fails, the devices are put back. */
  prepare<T>(next: () => Promise<T>): Promise<T>;
}

interface Entry {
  readonly name: string;
  readonly options: SiteOptions;
  readonly layout: Layout;
  readonly device: SiteDevice;
}

function refuseClash(options: SiteOptions, layout: Layout, other: Entry): void {
  for (const field of ['key', 'via'] as const) {
    if (options[field] !== undefined && options[field] === other.options[field]) {
      throw new ConfigError([field], `the site "${other.name}" has that already, and each needs its own`);
    }
  }
  if (layout.device === other.layout.device) {
    throw new UsageError(`the site "${other.name}" has the device ${layout.device}: give this one another "device"`);
  }
  if (overlaps(layout.routes, other.layout.routes)) {
    throw new ConfigError(['remote'], `these overlap the networks of the site "${other.name}"`);
  }
}

function wayFor(via: string, ways: ReadonlyMap<string, Way>, { remote }: Layout): Way {
  const way = ways.get(via);
  if (!way) throw unknownName('an outbound', via, ways.keys());
  if (!way.joinSite)
    throw new UsageError(`"${via}" needs a datagramShape, since a site travels only in a datagram link`);
  let first: Step = way.step;
  while (first.via) first = first.via;
  if (first.server !== undefined && remote.has(parseAddress(first.server).host)) {
    throw new UsageError(`"remote" holds the address of "${first.name}", so the link would be routed into itself`);
  }
  return way;
}

export async function buildSites(
  config: Config,
  ways: ReadonlyMap<string, Way>,
  keys: Keys,
  policy: TargetPolicy,
  parts: Parts,
): Promise<SitePlan> {
  const entries: Entry[] = [];
  const byKey = new Map<string, Site>();
  const hasUnlistedKeys = Boolean(config.manager) || Object.values(config.inbounds ?? {}).some(keyGroupOf);

  async function add(name: string, options: SiteOptions): Promise<void> {
    const { key, via } = options;
    if ((key === undefined) === (via === undefined)) {
      throw new UsageError('a site takes either "key", at the end that listens, or "via", at the end that dials');
    }
    const layout = layoutOf(options);
    for (const other of entries) refuseClash(options, layout, other);
    const way = via === undefined ? undefined : at(['via'], () => wayFor(via, ways, layout));
    const device = await parts.get(
      { name: `site device ${layout.device}`, options: layout.device, logFields: { device: layout.device } },
      ({ log }) => new SiteDevice(layout.device, log),
    );
    const logFields = { site: name };
    const site = await parts.get(
      { name: `joined site ${name}`, options, dependencies: [device, way], logFields },
      (context) => new JoinedSite(layout, device, policy, context, way?.joinSite),
    );
    entries.push({ name, options, layout, device });
    if (key === undefined) return;
    byKey.set(key, site);
    if (hasUnlistedKeys || keys.limits.has(key)) return;
    // No error, since a site that was forgotten must not keep a reload from removing its key.
    await parts.get({ name: `keyless site ${name}`, options: key, logFields }, ({ log }) => {
      log.warn('a site names a key that no inbound has', { key });
      return {};
    });
  }
  for (const [name, options] of Object.entries(config.sites ?? {})) await at(['sites', name], () => add(name, options));

  return {
    byKey,
    async prepare(next) {
      const undo: (() => unknown)[] = [];
      try {
        for (const { name, device, layout } of entries) await at(['sites', name], () => device.prepare(layout, undo));
        return await next();
      } catch (error) {
        // The first failure is the one to report, and a device that cannot be put back passes nothing.
        await Promise.allSettled(undo.map((step) => step()));
        throw error;
      }
    },
  };
}

// What a tun inbound asks of the machine. While that stays the same, a reload leaves the device alone.
import { at, ConfigError } from '../../base/errors.ts';
import { NetworkSet, parseNetwork } from '../../net/cidr.ts';
import type { FakeRanges } from '../../routing/dns/fake-ranges.ts';
import type { KillSwitch } from '../takeover/kill-switch.ts';
import { DEFAULT_NAME, type Side, sidesOf } from './addresses.ts';
import type { TunInboundOptions } from './schema.ts';

/** Every packet costs two system calls, and this one is on no wire. */
const DEFAULT_MTU = 65_535;
const EVERYTHING = ['0.0.0.0/0', '::/0'];

export interface TunSettings {
  readonly name: string;
  readonly mtu: number;
  readonly sides: readonly [Side, Side];
  readonly routes: readonly string[];
  readonly fakeRanges: readonly string[];
  readonly takesDns: boolean;
  readonly killSwitch: KillSwitch | undefined;
}

export const networkSetOf = (networks: readonly string[]): NetworkSet => new NetworkSet(networks.map(parseNetwork));

export function settingsOf(options: TunInboundOptions, fake: FakeRanges | undefined): TunSettings {
  const { name = DEFAULT_NAME, mtu = DEFAULT_MTU, routes = EVERYTHING, killSwitch } = options;
  const sides = at(['address'], () => sidesOf(options.address));
  const takesDns = options.dns !== false;
  if (options.fakeDns && !takesDns) throw new ConfigError(['fakeDns'], 'this needs the name server: remove dns: false');
  const fakeRanges = fake ? [fake.range, fake.range6] : [];
  const fakes = networkSetOf(fakeRanges);
  const taken = sides.flatMap(({ own, peer }) => [own, peer]).find((host) => fakes.has(host));
  if (taken) throw new ConfigError(['address'], `the device needs ${taken}, which is in the range of fake DNS`);
  return { name, mtu, sides, routes, fakeRanges, takesDns, killSwitch };
}

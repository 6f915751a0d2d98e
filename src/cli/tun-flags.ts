import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import type { Config } from '../config/schema.ts';
import type { AllowFlags } from './allows.ts';

export interface TunFlags {
  tun?: boolean;
  killSwitch?: boolean;
  allowLan?: boolean;
}

export function acceptTun(command: Command): Command {
  return command
    .option('--tun', "send all of this machine's traffic and DNS through the server; needs Linux and root")
    .option('--kill-switch', 'with --tun: let nothing leave outside the tunnel, until "winnow disconnect"')
    .option('--allow-lan', 'with --kill-switch: keep private networks in reach, except for DNS');
}

export async function checkTunFlags({ tun, killSwitch, allowLan, allowPlugin }: TunFlags & AllowFlags): Promise<void> {
  if (killSwitch && !tun) throw new UsageError('--kill-switch needs --tun');
  if (allowLan && !killSwitch) throw new UsageError('--allow-lan needs --kill-switch: without it the LAN is in reach');
  if (!tun) return;
  if (allowPlugin) throw new UsageError('--tun cannot run a plugin program, whose traffic would enter the tunnel');
  (await import('../device/support.ts')).requireDevice('--tun', ['core', 'CAP_NET_ADMIN']);
}

export function withTun(config: Config, { tun, killSwitch = false, allowLan }: TunFlags): Config {
  if (!tun) return config;
  const device = { type: 'tun', fakeDns: true, sniff: true, killSwitch: allowLan ? { allowLan } : killSwitch } as const;
  return { ...config, inbounds: { ...config.inbounds, device } };
}

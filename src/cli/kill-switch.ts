import type { Log } from '../base/log.ts';
import type { Config } from '../config/schema.ts';

/** Raises the config's kill switch, if it has one, before all else: a start that fails then leaves nothing open. */
export async function behindKillSwitch({ inbounds = {} }: Config, log: Log, run: () => Promise<void>): Promise<void> {
  for (const inbound of Object.values(inbounds)) {
    if (inbound.type !== 'tun' || !inbound.killSwitch) continue;
    await (await import('../device/takeover/index.ts')).blockEarly(inbound.name, inbound.killSwitch);
    return run().catch((error) => {
      log.warn('failed with the kill switch up: start again, or lift it with "winnow disconnect"');
      throw error;
    });
  }
  return run();
}

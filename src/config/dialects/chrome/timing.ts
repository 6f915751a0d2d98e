// `conn` (until 2024, `dial`) and `relay`, which stand at the top and in each job.
import { z } from 'zod';
import type { ConfigPath } from '../../../base/errors.ts';
import type { DialPolicyOptions, IdleOptions } from '../../../routing/outbounds/schema.ts';
import { fromGoDuration } from '../go.ts';
import type { Translation } from '../translation.ts';

const MAX_ATTEMPTS = 100;

const time = z.string().nullish();
const count = z.int().nullish();
const conn = z.object({ timeout: time, interval: time, maxattempts: count, parallel: count }).nullish();
const relay = z
  .object({ timeout: time, interval: time, connidle: time, uplinkidle: time, downlinkidle: time })
  .nullish();

export const timingFields = { conn, dial: conn, relay };
type Written = { [Key in keyof typeof timingFields]?: z.infer<(typeof timingFields)[Key]> };

export interface Timing {
  readonly dial: DialPolicyOptions;
  readonly idle: IdleOptions;
}

export const DEFAULT_TIMING: Timing = { dial: { timeout: '10s', interval: '2s', attempts: 30 }, idle: { both: '5m' } };

/** What is absent or zero comes from `outer`. */
export function readTiming(translation: Translation, written: Written, from: ConfigPath, outer: Timing): Timing {
  if (written.conn && written.dial) translation.refuse([...from, 'dial'], 'keep one of "conn" and "dial"');
  const section = written.dial ? 'dial' : 'conn';
  function timeAt(parent: keyof Written, key: string): string | undefined {
    const text = (written[parent] as Record<string, string | null> | null | undefined)?.[key];
    return text ? translation.at([...from, parent, key], () => fromGoDuration(text)) : undefined;
  }
  const { maxattempts, parallel } = written[section] ?? {};
  const attempts = maxattempts ?? 0;
  if (attempts > MAX_ATTEMPTS) translation.warn([...from, section, 'maxattempts'], `at most ${MAX_ATTEMPTS} are made`);
  if ((parallel ?? 0) > 1) translation.warn([...from, section, 'parallel'], 'attempts are made one at a time');
  if (timeAt('relay', 'interval')) translation.warn([...from, 'relay', 'interval'], 'this is ignored');
  return {
    dial: {
      timeout: timeAt(section, 'timeout') ?? outer.dial.timeout,
      interval: timeAt(section, 'interval') ?? outer.dial.interval,
      attempts: attempts > 0 ? Math.min(attempts, MAX_ATTEMPTS) : outer.dial.attempts,
      resend: timeAt('relay', 'timeout') ?? outer.dial.resend,
    },
    idle: {
      both: timeAt('relay', 'connidle') ?? outer.idle.both,
      uplink: timeAt('relay', 'uplinkidle') ?? outer.idle.uplink,
      downlink: timeAt('relay', 'downlinkidle') ?? outer.idle.downlink,
    },
  };
}

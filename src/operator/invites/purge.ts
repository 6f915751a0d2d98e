import { DAY_MS } from '../model.ts';
import type { Store } from '../store/store.ts';

const KEPT_MS = 14 * DAY_MS;

/** A clock that jumps ahead must delete nothing, so only the time that has passed since the start counts. */
export function purgeOldInvites(store: Store): Promise<void> {
  const now = Math.min(Date.now(), Math.floor(performance.timeOrigin + performance.now()));
  return store.purgeInvites(now - KEPT_MS);
}

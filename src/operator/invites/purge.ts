import { DAY_MS } from '../model.ts';
import type { Store } from '../store/store.ts';

const KEPT_MS = 14 * DAY_MS;

export const purgeOldInvites = (store: Store): Promise<void> => store.purgeInvites(Date.now() - KEPT_MS);

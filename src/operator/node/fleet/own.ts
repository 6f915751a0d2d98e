// The settings that are one node's. In the shared ones, each node would write over the others'.
import { join } from 'node:path';
import type { Log } from '../../../base/log.ts';
import type { Settings } from '../../model.ts';
import { KeptFile } from './kept-file.ts';

type Own = Pick<Settings, 'host' | 'port' | 'adminPort'>;

export interface OwnSettings {
  readonly current: Own;
  remember(change: Own): Promise<void>;
}

export async function openOwnSettings(folder: string, log: Log): Promise<OwnSettings> {
  const file = new KeptFile<Own>(join(folder, 'node-settings'), log);
  const current = (await file.read()) ?? {};
  return {
    current,
    async remember(change) {
      if (await file.write(Object.assign(current, change))) return;
      throw new Error(`cannot save this node's settings in ${folder}: check its permissions and the disk`);
    },
  };
}

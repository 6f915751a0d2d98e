// The operator of a process that serves nothing, such as a command. It reaches a running server through the store.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { UsageError } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { firstListed, membersOf, SILENCE_MS } from './fleet.ts';
import type { NodeReport } from './model.ts';
import type { Operator } from './operator.ts';
import type { Store } from './store/store.ts';

const POLL_MS = 25;

/** For TCP and for UDP. */
export async function isPortFree(port: number): Promise<boolean> {
  const [tcp, udp] = [createServer().listen(port), createSocket('udp4').bind(port)];
  const bound = await Promise.allSettled([once(tcp, 'listening'), once(udp, 'listening')]);
  await Promise.all([once(tcp.close(), 'close'), once(udp.close(), 'close')]);
  return bound.every(({ status }) => status === 'fulfilled');
}

export function offlineOperator(store: Store, log: Log): Operator {
  const running = async (): Promise<NodeReport[]> =>
    (await membersOf(store, await store.settings())).flatMap(({ node, health }) => (health === 'healthy' ? node : []));
  return {
    store,
    log,
    async node() {
      const settings = await store.settings();
      const members = await membersOf(store, settings);
      const known = firstListed(members) ?? members[0]?.node;
      if (known) return known;
      const { host, port } = settings;
      if (host !== undefined && port !== undefined)
        return { id: '', seenAt: 0, revision: 0, host, port, stopped: true };
      throw new UsageError('links need the address of the server: run "winnow serve" once with this data');
    },
    async settled() {
      const [revision, deadline] = [await store.revision(), performance.now() + 2 * SILENCE_MS];
      while ((await running()).some((node) => node.revision < revision)) {
        if (performance.now() > deadline)
          return log.warn('the change is saved, but the running server has not confirmed it');
        await sleep(POLL_MS);
      }
    },
    async canServe(port) {
      if ((await running()).some((node) => node.port === port) || (await isPortFree(port))) return true;
      return (await store.keys()).keys.some((key) => key.port === port);
    },
  };
}

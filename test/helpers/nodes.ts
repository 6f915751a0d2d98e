// A fleet inside the test's own process. Node N is at 127.0.0.N, and reaches targets from there.
import { onTestFinished } from 'vitest';
import { certSha256 } from '../../src/carriers/tls/live-certificate.ts';
import { createMonitor } from '../../src/operator/monitor.ts';
import { Fleet } from '../../src/operator/node/fleet/fleet.ts';
import { openListeners } from '../../src/operator/node/listeners.ts';
import { openStore } from '../../src/operator/store/open.ts';
import { adminClient, pinnedRequest } from './admin.ts';
import { memoryLog, tempFolder } from './net.ts';
import { startNode } from './node.ts';
import { tempStore } from './store.ts';
import { certificate } from './tls.ts';

/** `{store, data, ca, join(number, listenerOptions?)}`, on one SQLite store in `data`. */
export async function startFleet() {
  const [data, log] = [tempFolder(), memoryLog()];
  const [store, startedAt] = [await tempStore(data), Date.now()];
  const { cert, key, pems } = certificate([2, 3, 4].map((number) => `IP:127.0.0.${number}`).join());
  await store.updateSettings(() => ({ certificate: { cert: String(pems.cert), key: String(pems.key) } }));

  async function join(number, more = {}) {
    const [host, folder] = [`127.0.0.${number}`, tempFolder()];
    const fleet = await Fleet.open({
      folder,
      database: 'postgres://127.0.0.1/never-dialled',
      log,
      openStore: () => openStore({ folder: data, log }),
    });
    onTestFinished(() => fleet.store.close());
    await fleet.own.remember({ host });
    // On a slow machine, a running node must not look silent.
    fleet.store.now = async () => startedAt;
    const addition = { outbounds: { out: { type: 'direct', socket: { sourceIpv4: host } } }, default: 'out' };
    const at = { host, port: 0 };
    const node = await startNode({ id: `node-${number}`, store: fleet.store, fleet, listen: at, addition });
    const monitor = createMonitor(node.engine);
    const opened = [monitor];
    async function closeListeners() {
      for (const part of opened.splice(0)) await part.close();
    }
    onTestFinished(closeListeners);
    const relay = { protect: async (port) => node.engine.protect(port) };
    const parts = { node, relay, monitor, folder, onOpen: (part) => opened.unshift(part) };
    const listeners = { admin: at, invites: at, files: { cert, key }, allowPrivate: true, ...more };
    const admin = await openListeners({ ...parts, ...listeners });
    await node.settled();
    const { inviteUrl } = await node.node();
    return Object.assign(node, {
      panelUrl: admin.panelUrl,
      api: adminClient(admin),
      get: (path, headers = {}) => pinnedRequest(inviteUrl + path, certSha256(String(pems.cert)), { headers }),
      /** No client can reach it, while it goes on telling the store that it is well. */
      block: () => Promise.all([closeListeners(), node.engine.stop()]),
    });
  }
  return { store, data, ca: cert, join };
}

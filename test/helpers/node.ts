// A node inside the test's own process, and clients of its keys.
import { expect, onTestFinished } from 'vitest';
import { startEngine } from '../../src/engine/engine.ts';
import { Node } from '../../src/operator/node/node.ts';
import { relayOf } from '../../src/operator/node/relay.ts';
import { startClient } from './engine.ts';
import { fakeResolver } from './fake-sockets.ts';
import { eventually, memoryLog, tcpClient, tcpEcho } from './net.ts';
import { firstFlight } from './shadowsocks.ts';
import { socks5Associate, socks5Connect } from './socks.ts';
import { tempStore } from './store.ts';

/** With its `engine`, and `stop()`. Options: a `store`, and those of `Node.open`. */
export async function startNode({ store = undefined, ...options } = {}) {
  const stored = store ?? (await tempStore());
  const resolver = fakeResolver({ 'target.test': { 4: ['127.0.0.1'] } });
  const log = memoryLog();
  const engine = await startEngine({}, { log, resolver });
  onTestFinished(() => engine.stop());
  const node = await Node.open({
    id: 'test',
    listen: { host: '127.0.0.1', port: 0 },
    allowPrivate: true,
    guessHost: (bound) => bound,
    store: stored,
    relay: relayOf(engine),
    log,
    ...options,
  });
  async function stop() {
    node.drain();
    await engine.stop();
    await node.close();
  }
  onTestFinished(stop);
  await node.start();
  return Object.assign(node, { engine, stop });
}

/** A client of `key`, at its own port or else the server's. */
export async function holderOf(server, { method, password, port = server.address.port }) {
  const proxy = (await startClient({ host: '127.0.0.1', port }, { method, password })).address('proxy');
  const holder = {
    connect: (target) => socks5Connect(proxy, target),
    associate: () => socks5Associate(proxy),
    /** A connection that has been seen to work. */
    async echoing() {
      const peer = await holder.connect(await tcpEcho());
      peer.write('ping');
      expect(String(await peer.read(4))).toBe('ping');
      return peer;
    },
  };
  return holder;
}

/** The key is met as a stranger's is. */
export async function expectUnknown(node, key) {
  const probes = () => node.engine.counters.get('shadowsocks.unknownKey');
  const [before, target, peer] = [probes(), await tcpEcho(), await tcpClient(node.address)];
  peer.write(firstFlight(key, target, 'x'.repeat(200)));
  await eventually(() => expect(probes()).toBe(before + 1), 15_000);
  expect([peer.unread, target.connections.length]).toEqual([0, 0]);
}

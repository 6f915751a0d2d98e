// A local proxy with limits on its inbound, on the user ann and on ranges. Bob has none of his own.
import { expect } from 'vitest';
import { start } from './engine.ts';
import { tcpServer } from './net.ts';
import { CONNECT, PROXY, socks5Ask, socks5Associate, socks5Connect } from './socks.ts';

export const ANN = { name: 'ann', password: 'first' };
export const BOB = { name: 'bob', password: 'second' };

export const limitsConfig = ({ key, inbound, sources, users = [{ ...ANN, limits: key }, BOB] } = {}) => ({
  inbounds: { proxy: { ...PROXY, users, limits: inbound } },
  limits: sources,
});

/** The three places where limits can stand. Each covers ann at any loopback address. */
export const PLACES = [
  ['key', (limits) => ({ key: limits })],
  ['inbound', (limits) => ({ inbound: limits })],
  ['source', (limits) => ({ sources: [{ source: ['127.0.0.0/8'], ...limits }] })],
];

/** Ways to use the proxy at `address`. `who` may hold a `user` and a `localAddress`. */
export const clientsOf = (address) => ({
  connect: (target, who?) => socks5Connect(address, target, { user: ANN, ...who }),
  associate: (who?) => socks5Associate(address, { user: ANN, ...who }),
  /** The SOCKS reply: 0 for success, 2 for a refusal. */
  ask: async (target, who?) => (await socks5Ask(address, CONNECT, target, { user: ANN, ...who })).reply.code,
});

export async function limitedProxy(limits?, options?) {
  const engine = await start(limitsConfig(limits), options);
  return { engine, ...clientsOf(engine.address('proxy')), change: (next) => engine.reload(limitsConfig(next)) };
}

/** A target that sends a gigabyte, as fast as it is read. */
export const flood = () =>
  tcpServer((socket) => {
    const block = Buffer.alloc(1e5);
    let left = 1e4;
    const fill = () => {
      while (left-- > 0) if (!socket.write(block)) return;
    };
    socket.on('drain', fill);
    fill();
  });

export async function expectEchoes(peer, length = 4) {
  const bytes = Buffer.alloc(length, 'ping');
  peer.write(bytes);
  expect((await peer.read(length)).equals(bytes)).toBe(true);
}

// Engines inside the test's own process. Each is stopped when its test ends.
import { onTestFinished } from 'vitest';
import { configSchema } from '../../src/config/schema.ts';
import { startEngine } from '../../src/engine/engine.ts';
import { formatAddress } from '../../src/net/address.ts';
import { findMethod } from '../../src/protocols/shadowsocks/methods.ts';
import { fakeResolver } from './fake-sockets.ts';
import { memoryLog, seededBytes } from './net.ts';

const LOOPBACK = { 4: ['127.0.0.1'] };

/** Options: those of `startEngine`. The default resolver knows `localhost` and `target.test`, and asks nobody. */
export async function start(config, options = {}) {
  const log = memoryLog();
  const resolver = options.resolver ?? fakeResolver({ localhost: LOOPBACK, 'target.test': LOOPBACK });
  const engine = await startEngine(configSchema.parse(config), { log, ...options, resolver });
  onTestFinished(() => engine.stop());
  const reload = engine.reload.bind(engine);
  return Object.assign(engine, { log, reload: async (next) => reload(configSchema.parse(next)) });
}

export const passwordFor = (method, seed = method) => seededBytes(seed, findMethod(method).keyBytes).toString('base64');

/** A server whose inbound `ss` has `keys` and the other keys of `inbound`. */
export const startServer = (keys, inbound = {}, options = {}) =>
  start(
    {
      inbounds: {
        ss: {
          type: 'shadowsocks',
          listen: '127.0.0.1:0',
          allowPrivate: true,
          keys: keys.map((key, index) => ({ id: `user${index}`, ...key })),
          ...inbound,
        },
      },
    },
    options,
  );

/** A client that sends its `inbounds` through the server at `address`. `key` may hold any key of the outbound. */
export const startClient = (address, key, inbounds = { proxy: { type: 'proxy', listen: '127.0.0.1:0' } }) =>
  start({
    inbounds,
    outbounds: { server: { type: 'shadowsocks', server: formatAddress(address), ...key } },
    default: 'server',
  });

/** Both. `server` holds further keys of the server's inbound; the other options are its engine's. */
export async function startPair({
  method = 'chacha20-ietf-poly1305',
  password = passwordFor(method),
  inbounds,
  server: inbound,
  ...options
} = {}) {
  const server = await startServer([{ method, password }], inbound, options);
  return { server, client: await startClient(server.address('ss'), { method, password }, inbounds) };
}

import { describe, test } from 'vitest';
import { STREAM_METHODS } from '../../src/protocols/shadowsocks/methods.ts';
import { startClient, startServer } from '../helpers/engine.ts';
import { seededBytes } from '../helpers/net.ts';
import { clients, keyFor, servers } from '../peers/shadowsocks.ts';
import { expectDatagrams, expectStreams, resolver, running } from './helpers.ts';

/** They leave every cipher in the middle of a block. */
const SIZES = [1, 63, 0x4001, 300_001];

const KEYS = [
  ...STREAM_METHODS.map(({ name }) => [name, keyFor(name)]),
  ['a raw key', { method: 'aes-256-gcm', key: seededBytes('raw', 32).toString('base64url') }],
  ['a raw key that is too long', { method: 'aes-128-cfb', key: seededBytes('raw', 32).toString('base64url') }],
];

async function expectBoth(proxy) {
  await expectStreams(proxy, SIZES);
  await expectDatagrams(proxy);
}

describe.each(KEYS)('%s', (_, key) => {
  const ours = { ...key, allowStreamCipher: true };

  test("libev's client", async () => {
    const server = await startServer([ours], {}, { resolver });
    await expectBoth(await running(clients.libev(server.address('ss'), key)));
  });

  test("libev's server", async () => {
    const client = await startClient(await running(servers.libev([key])), ours);
    await expectBoth(client.address('proxy'));
  });
});

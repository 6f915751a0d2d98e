// Here for the namespace, whose interface has several addresses.
import { expect, test } from 'vitest';
import { startServer } from '../helpers/engine.ts';
import { udpEcho, udpPeer } from '../helpers/net.ts';
import { datagramSealer, keyOf } from '../helpers/shadowsocks.ts';
import { TARGET } from '../peers/process.ts';

test.each([':0', '0.0.0.0:0'])('a server on %s answers from the address that the client used', async (listen) => {
  const key = keyOf('aes-256-gcm');
  const { port } = (await startServer([key], { listen })).address('ss');
  const [echo, client] = [await udpEcho(), await udpPeer()];
  for (const host of [TARGET.ipv4, '198.51.100.2']) {
    client.send(datagramSealer(key)(echo, 'ping'), { host, port });
    expect(await client.next()).toMatchObject({ host, port });
  }
});

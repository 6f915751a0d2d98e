// The same two files, run by blinksocks and by us, in both roles.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { clientFile, presetsOf, runFile, serverFile } from '../../helpers/blinksocks.ts';
import { seededBytes, tcpEcho, udpEcho } from '../../helpers/net.ts';
import { socks5Associate, socks5Connect } from '../../helpers/socks.ts';
import { certificate } from '../../helpers/tls.ts';
import { findProgram, nextAddress, startListener, TARGET } from '../../peers/process.ts';
import { expectEcho, resolver, running } from '../helpers.ts';

/** A `bin/start.js` of 3.3.8. The last release on npm has no h2 and no CCM. */
const NEWER = process.env.WINNOW_BLINKSOCKS;

function startPeer(file, address) {
  const prepare = (folder) => {
    const path = join(folder, 'config.json');
    writeFileSync(path, JSON.stringify({ ...file, log_path: join(folder, 'log') }));
    // RC4 is in OpenSSL's legacy provider.
    return ['--openssl-legacy-provider', NEWER ?? findProgram('blinksocks'), '--config', path];
  };
  return running(startListener(process.execPath, address, prepare));
}

async function expectTraffic(proxy, hasUdp, isOurServer) {
  const { port } = await tcpEcho(TARGET.ipv4);
  const apps = [];
  for (const host of [TARGET.ipv4, TARGET.name, TARGET.ipv4]) {
    apps.push(await socks5Connect(proxy, { host, port }));
    await expectEcho(apps.at(-1), [100]);
  }
  await Promise.all(apps.map((app) => expectEcho(app, [1, 0x4000, 70_000])));
  if (!hasUdp) return;
  const [app, echo] = [await socks5Associate(proxy), await udpEcho(TARGET.ipv4)];
  // The server of 3.3.0 passes on only the first datagram from each socket.
  for (const size of isOurServer || NEWER ? [40, 512, 900] : [512]) {
    app.send(seededBytes(size, size), echo);
    expect((await app.next(15_000)).bytes).toEqual(seededBytes(size, size));
  }
}

// Starting the peer is slow, so a chain holds several presets.
const CASES = [
  { scheme: 'tcp', udp: true, chain: 'ss-base obfs-random-padding ss-stream-cipher:aes-128-ctr obfs-tls1.2-ticket' },
  { scheme: 'ws', udp: true, chain: 'base-auth ss-aead-cipher:chacha20-poly1305 ss-stream-cipher:rc4-md5-6 obfs-http' },
  { scheme: 'wss', udp: true, chain: 'ss-base ss-aead-cipher' },
  // 3.3.0 crashes with the mux on wss.
  { scheme: 'tls', mux: true, chain: 'ss-base aead-random-cipher:aes-192-gcm' },
  ...(NEWER ? [{ scheme: 'h2', udp: true, chain: 'ss-base ss-aead-cipher:aes-128-ccm' }] : []),
];

test.each(CASES)('$scheme: $chain', async ({ scheme, mux, udp, chain }) => {
  const link = { scheme, mux, presets: presetsOf(chain), tls: certificate() };
  const [theirServer, ourServer, theirClient] = [nextAddress(), nextAddress(), nextAddress()];
  await runFile(serverFile(link, ourServer.port), { resolver });
  const ourClient = await runFile(clientFile(link, theirServer.port), { resolver });
  await Promise.all([
    startPeer(serverFile(link, theirServer.port), theirServer),
    startPeer(clientFile(link, ourServer.port, theirClient.port), theirClient),
  ]);
  await expectTraffic(ourClient.address('local'), udp, false);
  await expectTraffic(theirClient, udp, true);
});

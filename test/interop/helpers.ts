import { connect } from 'node:net';
import { expect, onTestFailed, onTestFinished } from 'vitest';
import { fakeResolver } from '../helpers/fake-sockets.ts';
import { seededBytes, tcpEcho, tcpServer, udpEcho, udpPeer } from '../helpers/net.ts';
import { socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { TARGET } from '../peers/process.ts';

/** For our engines. The peers find the name in the namespace's hosts file. */
export const resolver = fakeResolver({ [TARGET.name]: { 4: [TARGET.ipv4] } });

/** Keeps a peer until the test ends, and shows what it printed if the test fails. */
export async function running(starting) {
  const peer = await starting;
  onTestFinished(peer.stop);
  onTestFailed(() => console.error(`The peer on port ${peer.port} printed:\n${peer.output()}`));
  return peer;
}

/** `toEqual` takes seconds over megabytes. */
export function expectSameBytes(actual, expected) {
  expect(actual.length).toBe(expected.length);
  expect(actual.equals(expected), 'the bytes are the same').toBe(true);
}

/** Around the largest chunk of each edition, and far beyond every socket buffer. */
const STREAM_SIZES = [1, 0x3fff, 0x4000, 0xffff, 0x10000, 8_000_001];

/** The largest is near libev's limit. */
const DATAGRAM_SIZES = [1, 512, 1300];

export async function expectEcho(app, sizes = STREAM_SIZES) {
  for (const size of sizes) {
    const bytes = seededBytes(size, size);
    app.write(bytes);
    expectSameBytes(await app.read(size), bytes);
  }
}

/** Checks connections through the SOCKS5 proxy at `proxy`, to each kind of address. */
export async function expectStreams(proxy, sizes?) {
  const [echo, echo6] = [await tcpEcho(TARGET.ipv4), await tcpEcho(TARGET.ipv6)];
  await expectEcho(await socks5Connect(proxy, echo), sizes);
  await expectEcho(await socks5Connect(proxy, echo6), [1000]);
  await expectEcho(await socks5Connect(proxy, { host: TARGET.name, port: echo.port }), [1000]);

  // v2ray-plugin may drop a greeting that the close follows at once, so the target closes only once that is read.
  const speaksFirst = await tcpServer((socket) => socket.write('220 ready\r\n'), TARGET.ipv4);
  const app = await socks5Connect(proxy, speaksFirst);
  expect(String(await app.read(11))).toBe('220 ready\r\n');
  for (const socket of speaksFirst.connections) socket.end();
  expect(await app.rest()).toHaveLength(0);
}

/** The target answers only once the request has ended. libev cannot do this. */
export async function expectHalfClose(proxy) {
  const target = await tcpServer((socket) => {
    const chunks = [];
    socket.on('data', (chunk) => chunks.push(chunk)).on('end', () => socket.end(Buffer.concat(chunks)));
  }, TARGET.ipv4);
  const app = await socks5Connect(proxy, target);
  const bytes = seededBytes('half-close', 100_000);
  app.socket.end(bytes);
  expectSameBytes(await app.rest(), bytes);
}

/** Checks one association of the SOCKS5 proxy at `proxy`, with several targets. */
export async function expectDatagrams(proxy) {
  const app = await socks5Associate(proxy);
  const [echo, echo6] = [await udpEcho(TARGET.ipv4), await udpEcho(TARGET.ipv6)];
  for (const { host, port } of [echo, echo6]) {
    for (const size of DATAGRAM_SIZES) {
      const bytes = seededBytes(size, size);
      app.send(bytes, { host, port });
      expect(await app.next()).toEqual({ bytes, host, port });
    }
  }

  app.send('by name', { host: TARGET.name, port: echo.port });
  expect(String((await app.next()).bytes)).toBe('by name');

  const stranger = await udpPeer(TARGET.ipv4);
  stranger.send('full cone', echo.inbox[0]);
  expect(await app.next()).toEqual({ bytes: Buffer.from('full cone'), host: stranger.host, port: stranger.port });
}

/** Stands before `server` and passes TCP on. `segments` holds what was read: `{up: [], down: []}`. */
export async function tcpTap(server) {
  const segments = { up: [], down: [] };
  const tap = await tcpServer((client) => {
    const onward = connect({ host: server.host, port: server.port, noDelay: true, allowHalfOpen: true });
    onward.on('error', () => client.destroy());
    client.on('close', () => onward.destroy());
    client.on('data', (bytes) => segments.up.push(bytes)).pipe(onward);
    onward.on('data', (bytes) => segments.down.push(bytes)).pipe(client);
  });
  return { ...tap, segments };
}

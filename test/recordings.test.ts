// Plays what real clients sent to our server, and what real servers sent to our client. No peer has to be installed.
import { createDecipheriv } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { xchacha20poly1305 } from '@noble/ciphers/chacha.js';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { METHODS } from '../src/protocols/shadowsocks/methods.ts';
import { startClient, startServer } from './helpers/engine.ts';
import { tcpClient, udpPeer } from './helpers/net.ts';
import { datagramTurns, RECORDINGS, streamTurns, watchedServer } from './helpers/recordings.ts';
import { authority, socks5Associate, socks5Connect } from './helpers/socks.ts';
import { saltBytes } from './peers/shadowsocks.ts';

/** `standIns` maps a recorded target to a socket of the test. `nextRandom` answers the next request of its length. */
const stage = vi.hoisted(() => ({ standIns: new Map(), nextRandom: undefined }));

// A recorded target exists only in the recorder's namespace, so nothing but 127.0.0.1 may really be dialled.
vi.mock('../src/net/direct.ts', async (original) => {
  const real = await original();
  const redirect = (to) => {
    const { host, port } = stage.standIns.get(`${to.host}:${to.port}`) ?? to;
    if (host !== '127.0.0.1') throw new Error(`${host}:${port} is not the recorded target`);
    return { host, port };
  };
  function createDirect(...options) {
    const direct = real.createDirect(...options);
    return {
      connect: async (target, dial) => direct.connect(redirect(target), dial),
      openPackets(dial) {
        const conn = direct.openPackets(dial);
        return {
          attach: (handler) => conn.attach(handler),
          send: (bytes, to) => conn.send(bytes, redirect(to)),
          close: () => conn.close(),
        };
      },
    };
  }
  return { ...real, createDirect };
});

// A 2022 reply names the request's salt or session, so our client has to draw the ones that the recorded client drew.
vi.mock('../src/crypto/random.ts', async (original) => {
  const real = await original();
  function fillRandom(out, offset, length) {
    if (stage.nextRandom?.length !== length) return real.fillRandom(out, offset, length);
    stage.nextRandom.copy(out, offset);
    stage.nextRandom = undefined;
  }
  return { ...real, fillRandom };
});

function readRecording(file) {
  const revive = (name, value) =>
    name === 'up' || name === 'down' ? value.map((text) => Buffer.from(text, 'base64')) : value;
  return { file, ...JSON.parse(readFileSync(new URL(file, RECORDINGS), 'utf8'), revive) };
}

const recordings = readdirSync(RECORDINGS)
  .filter((file) => file.endsWith('.json'))
  .map(readRecording);

/** The session id in a 2022 client's datagram. */
function sessionId({ method, password }, datagram) {
  const key = Buffer.from(password.split(':')[0], 'base64');
  const header = method.includes('aes')
    ? createDecipheriv(`aes-${key.length * 8}-ecb`, key, null).update(datagram)
    : xchacha20poly1305(key, datagram.subarray(0, 24)).decrypt(datagram.subarray(24));
  return Buffer.from(header.subarray(0, 8));
}

async function serverFor(key, target, standIn) {
  stage.standIns.set(authority(target), standIn);
  return (await startServer([key])).address('ss');
}

const proxyFor = async (key, server) => (await startClient(server, { ...key, prefix: '' })).address('proxy');

afterEach(() => {
  vi.useRealTimers();
  stage.standIns.clear();
  stage.nextRandom = undefined;
});

test('every method has a recording', () => {
  expect(new Set(recordings.map(({ key }) => key.method))).toEqual(new Set(METHODS.map(({ name }) => name)));
});

describe.each(recordings)('$file', ({ key, time, tcp, udp }) => {
  const is2022 = key.method.startsWith('2022');
  const saltOf = (bytes) => bytes.subarray(0, saltBytes(key.method));
  const plaintext = (side) => Buffer.concat(streamTurns(tcp.size).map((turn) => turn[side]));

  beforeEach(() => {
    vi.setSystemTime(time);
  });

  test("our server reads the client's stream", async () => {
    const target = await watchedServer();
    const client = await tcpClient(await serverFor(key, tcp.target, target));
    for (const segment of tcp.up) client.write(segment);
    client.socket.end();
    const far = await target.first;
    expect(await far.rest()).toEqual(plaintext('request'));
    expect(far.state).toBe('end');
  });

  test("our server reads the client's datagrams", async () => {
    const [client, target] = [await udpPeer(), await udpPeer()];
    const server = await serverFor(key, udp.target, target);
    for (const [index, { request }] of datagramTurns().entries()) {
      client.send(udp.up[index], server);
      expect((await target.next()).bytes).toEqual(request);
    }
  });

  test("our client reads the server's stream", async () => {
    const server = await watchedServer();
    const proxy = await proxyFor(key, server);
    const salt = saltOf(tcp.up[0]);
    stage.nextRandom = salt;
    const app = await socks5Connect(proxy, tcp.target);
    app.write(plaintext('request'));
    const near = await server.first;
    expect(await near.read(salt.length)).toEqual(salt);
    for (const segment of tcp.down) near.write(segment);
    near.socket.end();
    expect(await app.rest()).toEqual(plaintext('reply'));
    expect(app.state).toBe('end');
  });

  test("our client reads the server's datagrams", async () => {
    const server = await udpPeer();
    const proxy = await proxyFor(key, server);
    if (is2022) stage.nextRandom = sessionId(key, udp.up[0]);
    const app = await socks5Associate(proxy);
    for (const [index, { request, reply }] of datagramTurns().entries()) {
      if (!is2022) stage.nextRandom = saltOf(udp.up[index]);
      app.send(request, udp.target);
      const sent = await server.next();
      // A 2017 datagram follows from its salt, so ours must be the very one that the recorded client sent.
      if (!is2022) expect(sent.bytes).toEqual(udp.up[index]);
      server.send(udp.down[index], sent);
      expect(await app.next()).toEqual({ bytes: reply, ...udp.target });
    }
  });
});

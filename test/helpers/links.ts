import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { sessionCodec } from '../../src/protocols/shadowsocks/client-packets.ts';
import { identitiesOf } from '../../src/protocols/shadowsocks/outbound.ts';
import { parseSecret } from '../../src/protocols/shadowsocks/secret.ts';
import { readFrames } from '../../src/shaping/link/frames.ts';
import { Packer } from '../../src/shaping/link/packer.ts';
import { startClient, startServer } from './engine.ts';
import { tempFolder, udpPeer } from './net.ts';
import { keyOf } from './shadowsocks.ts';

export const KEY = keyOf('2022-blake3-aes-256-gcm');

export function profile(text) {
  const path = join(tempFolder(), 'profile.yaml');
  writeFileSync(path, text);
  return path;
}

/** Stands before `server`, and keeps the packets `up` and `down`. It loses those for which `drops(way, count)` holds. */
export async function udpRelay(server) {
  const near = await udpPeer();
  let [client, far] = [];
  const relay = {
    host: near.host,
    port: near.port,
    up: [],
    down: [],
    drops: () => false,
    /** As a NAT that forgets: the server sees another port, and the old one leads nowhere. Returns the new socket. */
    async move() {
      const own = await udpPeer();
      own.socket.on('message', (bytes) => own === far && pass('down', bytes, near, client));
      far = own;
      // Before either socket closes.
      onTestFinished(() => {
        relay.drops = () => true;
      });
      return own;
    },
  };
  const pass = (way, bytes, by, to) => relay.drops(way, relay[way].push(bytes)) || by.send(bytes, to);
  relay.far = await relay.move();
  near.socket.on('message', (bytes, from) => {
    client = { host: from.address, port: from.port };
    pass('up', bytes, far, server);
  });
  return relay;
}

/** A client and a server with a relay between them. */
export async function startLink(datagramShape, { key = KEY, onKey = {}, inbound = {}, outbound = {} } = {}) {
  const server = await startServer([{ ...key, ...onKey }], inbound);
  const relay = await udpRelay(server.address('ss'));
  const client = await startClient(relay, { ...key, datagramShape, ...outbound });
  return { server, client, relay, proxy: client.address('proxy') };
}

/** One Shadowsocks session, for a client that a test plays by hand. */
export function handMade() {
  const secret = parseSecret(KEY.method, KEY.password);
  const codec = sessionCodec({ secret, identities: identitiesOf(secret) });
  const packer = new Packer(codec);
  return {
    pack: (size, ...frames) => Buffer.from(packer.pack(size, ...frames)),
    read: ({ bytes }) => readFrames(codec.open(bytes, Buffer.alloc(9000)).data),
  };
}

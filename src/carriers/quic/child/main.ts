// The QUIC process. It opens no socket: packets and plaintext come and go through the pipe.
import { randomBytes } from 'node:crypto';
import { Socket } from 'node:net';
import { BoundedMap } from '../../../base/bounded-map.ts';
import { messageOf } from '../../../base/errors.ts';
import { type ClientSettings, type Handshake, Kind, Pipe, readPeer, toJson } from '../pipe.ts';
import { Connection, connections } from './connection.ts';
import { Listener } from './listener.ts';
import { type Config, clientConfig, ID_BYTES, NOWHERE, quiche } from './quiche.ts';

const [role, maxResidentBytes] = process.argv.slice(2);
const MEMORY_CHECK_MS = 250;

const listeners = new Map<number, Listener>();
const configs = new BoundedMap<string, Config>(64);
const socket = new Socket({ fd: 3 });
const pipe = new Pipe(socket, onMessage);

function dial(id: number, text: string): void {
  const settings: ClientSettings = JSON.parse(text);
  const config = configs.get(text) ?? clientConfig(settings);
  configs.set(text, config);
  const native = quiche.Connection.connect(settings.serverName, randomBytes(ID_BYTES), NOWHERE, NOWHERE, config);
  new Connection(id, native, pipe, {
    isServer: false,
    transmit(packet) {
      if (!pipe.isCongested) pipe.send(Kind.Packet, id, 0, packet);
    },
    onEstablished() {
      const [leaf] = native.peerCertChain() ?? [];
      const certificate = leaf && Buffer.from(leaf).toString('base64');
      const handshake: Handshake = { certificate, maxDatagram: native.dgramMaxWritableLen() ?? 0 };
      pipe.send(Kind.Established, id, 0, toJson(handshake));
    },
    onGone() {},
  });
}

function onMessage(kind: number, id: number, number: number, body: Buffer): void {
  if (kind === Kind.Packet) {
    if (role === 'client') connections.get(id)?.receive(body, NOWHERE);
    else if (body.length > number) listeners.get(id)?.receive(body.subarray(number), readPeer(body, number));
  } else if (kind === Kind.Listen) {
    if (body.length > 0) listeners.set(id, new Listener(id, pipe, JSON.parse(String(body))));
    else listeners.delete(id);
  } else if (kind === Kind.Dial) {
    try {
      dial(id, String(body));
    } catch (error) {
      pipe.send(Kind.Close, id, 0, Buffer.from(messageOf(error)));
    }
  } else connections.get(id)?.onMessage(kind, number, body);
}

function fail(cause: string): never {
  console.error(`Error: ${cause}`);
  process.exit(1);
}

socket.on('error', (error) => fail(error.message)).on('close', () => process.exit());
// A terminal or a service manager signals the whole group, while the main process still has connections to drain.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
setInterval(() => {
  if (process.memoryUsage.rss() < Number(maxResidentBytes) / 2) return;
  // V8 does not know how much memory stands behind a closed connection.
  globalThis.gc?.();
  if (process.memoryUsage.rss() > Number(maxResidentBytes)) fail('it has used too much memory');
}, MEMORY_CHECK_MS);

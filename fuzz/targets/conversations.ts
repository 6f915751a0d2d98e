// A real client and a real server of each protocol and carrier, with somebody in between. The input is what the
// client sends. Each case cuts both directions, and may change one piece: on the wire, or before it is sealed.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { carryDialer } from '../../src/carriers/index.ts';
import { primitives } from '../../src/crypto/primitives.ts';
import { inSessions } from '../../src/engine/sessions.ts';
import { formatAddress } from '../../src/net/address.ts';
import { IGNORE } from '../../src/net/stream.ts';
import { createOutbound } from '../../src/protocols/index.ts';
import { cut, mutate, scribble } from '../mutate.ts';
import { check } from '../target.ts';
import { baseContext, openServer, PEER, type Server, settle, TARGET, vet, Wire } from '../world.ts';

export const PASSWORD = 'a password that is long enough';
export const KEY_2022 = Buffer.alloc(32, 7).toString('base64');
const SEEDS = [Buffer.from('ping'), Buffer.alloc(700, 'some more data ')];

/** Given each plaintext that is about to be sealed. It may change it. */
let beforeSealing: ((plain: Buffer) => void) | undefined;

function tampered(plain: Buffer): Buffer {
  if (!beforeSealing) return plain;
  const copy = Buffer.from(plain);
  beforeSealing(copy);
  return copy;
}

const { seal, sealChunks, sealDatagram } = primitives;
primitives.seal = (state, plain, out, at) => seal(state, tampered(plain), out, at);
primitives.sealChunks = (state, plain, out, at, most) => sealChunks(state, tampered(plain), out, at, most);
primitives.sealDatagram = (state, salted, bytes, start, end) => {
  beforeSealing?.(bytes.subarray(start, end));
  sealDatagram(state, salted, bytes, start, end);
};

export const shadowsocks = (method, password = PASSWORD, more = {}) => ({
  server: { type: 'shadowsocks', keys: [{ id: 'a', method, password, ...more }] },
  client: { type: 'shadowsocks', method, password, ...more },
});
export const brook = (more = {}) => ({
  server: { type: 'brook', keys: [{ id: 'a', password: PASSWORD }], ...more },
  client: { type: 'brook', password: PASSWORD, ...more },
});
export function blinksocks(names, more = {}) {
  const params = { 'aead-random-cipher': { method: 'aes-128-gcm' }, 'ss-aead-cipher': { method: 'aes-128-ccm' } };
  const presets = names.map((name) => ({ name, params: params[name] ?? { file: 'headers', sni: 'a.test' } }));
  const both = { type: 'blinksocks', key: PASSWORD, presets, ...more };
  return { server: both, client: both };
}
const proxy = (type, more = {}) => ({
  server: { type: 'proxy', users: [{ name: 'a', password: 'b' }], udpInStream: 'mieru' },
  client: { type, username: 'a', password: 'b', ...more },
});
export const carried = (carrier, { server, client } = shadowsocks('none')) => ({
  server: { ...server, carriers: [carrier] },
  client: { ...client, carriers: [carrier] },
});

async function openClient({ carriers = [], mux, ...options }, via) {
  const context = { ...baseContext(), via };
  const outer = await carryDialer(carriers, { ...context, server: PEER });
  const all = { server: formatAddress(PEER), carriers, mux, ...options };
  const dialer = await createOutbound(all, { ...context, via: outer.via });
  return mux ? inSessions(all, dialer, context) : dialer;
}

/** Returns what to do to each piece on the wire. One case in four is left alone. */
function meddler(random) {
  const kind = random.pick(['none', 'wire', 'wire', 'plain']);
  let turn = random.pick([0, 0, 1, 1, 2, 3, 4, 5]);
  const meddling = {
    hasChanged: false,
    kind,
    onWire(bytes) {
      if (kind !== 'wire' || turn-- !== 0) return bytes;
      meddling.hasChanged = true;
      return mutate([bytes], false, random);
    },
  };
  beforeSealing = (plain) => {
    if (kind !== 'plain' || turn-- !== 0) return;
    meddling.hasChanged = true;
    scribble(plain, random);
  };
  return meddling;
}

/** `isSealed`: no change on the wire may reach either end. `turns`: how long its work may go unseen. */
function streamTarget(name, ends, { isSealed = false, turns = 3, runs = 100, inDatagrams = false } = {}) {
  let server: Server;
  return {
    name: `talk-${name}`,
    runs,
    async seeds() {
      server = await openServer(ends.server);
      return SEEDS;
    },
    async run(input, random) {
      const sent = payloadOf(input);
      const pairs = [];
      async function connect() {
        const [near, far] = [new Wire(), server.accept()];
        pairs.push([near, far], [far, near]);
        return near;
      }
      const client = await openClient(ends.client, { connect });
      const meddling = meddler(random);
      let [echo, stream, isOver] = ['', undefined, false];
      const onData = (bytes) => (echo += bytes.toString('latin1'));
      function onClose(error) {
        vet(error);
        isOver = true;
      }
      if (inDatagrams) {
        stream = client.openPackets({});
        stream.attach({ onPacket: onData, onClose });
        stream.send(sent, TARGET);
      } else {
        client.connect(TARGET, {}).then((opened) => {
          stream = opened;
          stream.attach({ ...IGNORE, onData, onClose });
          stream.write(sent);
          stream.resume();
        }, onClose);
      }
      for (;;) {
        await settle(turns);
        const hasMoved = pairs.some(([from]) => from.sent.length > 0);
        if (!hasMoved && (meddling.hasChanged || isOver || echo.length >= sent.length)) break;
        // An honest conversation has to finish, also where it waits for a timer or a module.
        if (!hasMoved) await sleep(1);
        for (const [from, to] of pairs) {
          for (const bytes of from.sent.splice(0))
            for (const piece of cut(meddling.onWire(bytes), random)) to.receive(piece);
        }
      }
      for (const [wire] of pairs) wire.finish();
      await settle();
      beforeSealing = undefined;
      for (const [wire] of pairs) wire.abort();
      stream?.close();
      client.close?.();
      const { flows } = server.take();
      const truth = sent.toString('latin1');
      if (!meddling.hasChanged) assert.equal(echo, truth);
      if (isSealed && meddling.kind === 'wire') {
        for (const data of [echo, ...flows.map((flow) => flow.data)]) check(truth.startsWith(data), 'a forgery passed');
      }
      return echo !== '';
    },
  };
}

/** Never empty, and short enough for any datagram. */
const payloadOf = (input) => Buffer.concat([Buffer.of(1), input.subarray(0, 20_000)]);

function datagramTarget(name, ends, isSealed = true) {
  let [server, client, near, onReply] = [];
  const [up, down] = [[], []];
  const socket = (queue) => ({
    send: (bytes) => queue.push(Buffer.from(bytes)) > 0,
    attach: (handler) => (near = handler),
    close() {},
  });
  return {
    name: `datagrams-${name}`,
    runs: 200,
    async seeds() {
      server = await openServer(ends.server);
      client = await openClient(ends.client, { openPackets: () => socket(up) });
      onReply = socket(down);
      return SEEDS;
    },
    async run(input, random) {
      const [sent, echoes, meddling] = [payloadOf(input), [], meddler(random)];
      const conn = client.openPackets({});
      conn.attach({ onPacket: (bytes) => echoes.push(Buffer.from(bytes)), onClose: vet });
      try {
        conn.send(sent, TARGET);
        await settle(1);
        for (const bytes of up.splice(0)) server.inbound.acceptPacket(meddling.onWire(bytes), PEER, onReply);
        await settle(1);
        for (const bytes of down.splice(0)) near.onPacket(meddling.onWire(bytes), PEER);
      } finally {
        beforeSealing = undefined;
        conn.close();
        server.take();
      }
      if (!meddling.hasChanged || (isSealed && meddling.kind === 'wire' && echoes.length > 0))
        assert.deepEqual(echoes, [sent]);
      return echoes.length > 0;
    },
  };
}

const SEALED = {
  'shadowsocks-2017': shadowsocks('chacha20-ietf-poly1305'),
  'shadowsocks-2022': shadowsocks('2022-blake3-aes-256-gcm', `${Buffer.alloc(32, 9).toString('base64')}:${KEY_2022}`),
  'shadowsocks-2022-chacha': shadowsocks('2022-blake3-chacha20-poly1305', KEY_2022),
  brook: brook(),
  'blinksocks-aead': blinksocks(['ss-base', 'obfs-random-padding', 'ss-aead-cipher']),
};
const UNSEALED = {
  'shadowsocks-none': shadowsocks('none'),
  'shadowsocks-stream': shadowsocks('aes-256-cfb', PASSWORD, { allowStreamCipher: true }),
  'brook-unsealed': brook({ withoutBrookProtocol: true }),
  'blinksocks-auth': blinksocks(['base-auth', 'obfs-random-padding', 'ss-stream-cipher']),
};
const { server: sessionServer, client: sessionClient } = SEALED['shadowsocks-2017'];

export const conversationTargets = [
  ...Object.entries(SEALED).flatMap(([name, ends]) => [
    streamTarget(name, ends, { isSealed: true }),
    datagramTarget(name, ends),
  ]),
  ...Object.entries(UNSEALED).flatMap(([name, ends]) => [streamTarget(name, ends), datagramTarget(name, ends, false)]),
  streamTarget('socks5', proxy('socks5')),
  streamTarget('socks5-datagrams', proxy('socks5', { udpInStream: 'mieru' }), { inDatagrams: true }),
  streamTarget('http', proxy('http')),
  streamTarget('brook-datagrams', brook(), { inDatagrams: true }),
  streamTarget('brook-unsealed-datagrams', UNSEALED['brook-unsealed'], { inDatagrams: true }),
  streamTarget('blinksocks-random', blinksocks(['ss-base', 'aead-random-cipher', 'obfs-http'])),
  streamTarget('blinksocks-ticket', blinksocks(['ss-base', 'obfs-tls1.2-ticket'])),
  streamTarget('blinksocks-mux', blinksocks(['ss-base', 'obfs-random-padding'], { multiplex: true })),
  streamTarget('obfs-http', carried({ type: 'obfs', mode: 'http' })),
  streamTarget('obfs-tls', carried({ type: 'obfs', mode: 'tls' })),
  streamTarget('websocket', carried({ type: 'websocket', path: '/a' })),
  streamTarget('websocket-mux', carried({ type: 'websocket', path: '/a', mux: true })),
  streamTarget('websocket-datagrams', carried({ type: 'websocket', path: '/a', packetPath: '/b' }), {
    inDatagrams: true,
  }),
  streamTarget('ossh', carried({ type: 'ossh', keyword: 'word' }), { turns: 60, runs: 16 }),
  streamTarget('ossh-prefix', carried({ type: 'ossh', keyword: 'word', prefix: 'GET /' }), { turns: 90, runs: 16 }),
  streamTarget('session', { server: sessionServer, client: { ...sessionClient, mux: true } }),
];

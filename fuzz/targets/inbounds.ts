// Whole inbounds, fed by somebody who has the key: the input is plaintext, and is sealed after it has been changed.
import assert from 'node:assert/strict';
import { primitives } from '../../src/crypto/primitives.ts';
import { newState } from '../../src/crypto/state.ts';
import { encodeAddress } from '../../src/net/address.ts';
import { writeRequest } from '../../src/protocols/brook/request.ts';
import { keyState } from '../../src/protocols/brook/sealed.ts';
// Loaded now, so that it cannot arrive between the two readings of one input.
import '../../src/protocols/http/plain.ts';
import { parseSecret } from '../../src/protocols/shadowsocks/secret.ts';
import { SESSION_TARGET } from '../../src/protocols/shadowsocks/session-target.ts';
import { sessionState } from '../../src/protocols/shadowsocks/subkeys.ts';
import { writeStamp } from '../../src/protocols/shadowsocks/timestamp.ts';
import { encodeFrame, FRAME } from '../../src/shaping/frames.ts';
import { Grants } from '../../src/shaping/grants.ts';
import { encodeHello } from '../../src/shaping/hello.ts';
import * as link from '../../src/shaping/link/frames.ts';
import { Gate } from '../../src/shaping/link/gate.ts';
import { parseShape } from '../../src/shaping/shape.ts';
import { cut } from '../mutate.ts';
import { check, hex, joined } from '../target.ts';
import { openServer, PEER, type Server, settle, TARGET } from '../world.ts';
import { blinksocks, brook, carried, KEY_2022, PASSWORD, shadowsocks } from './conversations.ts';
import { BLINKSOCKS_FRAMES, LINK_FRAMES, MUX_FRAMES } from './messages.ts';

const ADDRESS = encodeAddress(TARGET);
const ADDRESSES = [ADDRESS, hex('01 7f000001 0050'), hex(`04 ${'00'.repeat(15)}01 0050`)];
const u16 = (value) => Buffer.of(value >> 8, value);

function sealed(state, ...messages) {
  return joined(
    ...messages.map((message) => {
      const out = Buffer.alloc(message.length + 16);
      primitives.seal(state, message, out, 0);
      return out;
    }),
  );
}

const SALT = Buffer.alloc(32, 1);
const [SECRET_2017, SECRET_2022] = [
  parseSecret('aes-256-gcm', PASSWORD),
  parseSecret('2022-blake3-aes-256-gcm', KEY_2022),
];
const inChunks = (pieces) => pieces.flatMap((piece) => [u16(piece.length), piece]);
const as2017 = (plain, random) =>
  joined(SALT, sealed(sessionState(SECRET_2017, SALT), ...inChunks(cut(plain, random))));

function as2022(plain) {
  const stamp = Buffer.alloc(9);
  writeStamp(0, stamp, 0);
  return joined(SALT, sealed(sessionState(SECRET_2022, SALT), joined(stamp, u16(plain.length)), plain));
}

function asBrook(plain) {
  const state = keyState(newState('aes-256-gcm-counter64'), { password: PASSWORD }, SALT, Buffer.from('brook'));
  const end = 4 + ADDRESS.length;
  return joined(SALT.subarray(0, 12), sealed(state, ...inChunks([plain.subarray(0, end), plain.subarray(end)])));
}

function brookRequest(hasDatagrams) {
  const out = Buffer.alloc(4 + ADDRESS.length);
  writeRequest({ target: TARGET, hasDatagrams }, out, 0);
  return joined(out, 'data');
}

function asSession(frames, random) {
  const cells = cut(frames, random).flatMap((piece) => [u16(piece.length), u16(2), piece, u16(0)]);
  return as2017(joined(encodeAddress(SESSION_TARGET), ...cells), random);
}

const UPGRADE =
  'GET /a HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\r\n';
const asMessage = (plain) => joined(UPGRADE, hex('82 fe'), u16(plain.length), hex('00000000'), plain);

/** `isSteady`: what reaches the router does not depend on how the bytes are cut, unless the connection is aborted. */
function inboundTarget(name, options, seeds, { wrap = (plain, _random) => plain, isSteady = true } = {}) {
  let server: Server;
  async function feed(pieces, turns) {
    const wire = server.accept();
    for (const piece of pieces) {
      wire.receive(piece);
      await settle(turns);
    }
    await settle();
    const isBroken = wire.closed;
    wire.finish();
    await settle();
    wire.abort();
    return { isBroken, seen: server.take(), answered: wire.sent.reduce((sum, { length }) => sum + length, 0) };
  }
  const isReached = ({ seen }) => seen.flows.length + seen.datagrams.length > 0;
  return {
    name: `inbound-${name}`,
    runs: 200,
    async seeds() {
      server = await openServer(options);
      // Whatever loads on first use does so now.
      for (const seed of seeds) {
        while (!isReached(await feed([wrap(Buffer.from(seed), { pick: () => 1e6, below: () => 1e6 })], 1)));
      }
      return seeds;
    },
    async run(input, random) {
      const wire = wrap(input.subarray(0, 0x3000), random);
      const [whole, inPieces] = [await feed([wire], 0), await feed(cut(wire, random), random.below(2))];
      check(whole.answered <= 4096 + 40 * wire.length, 'the answer is out of all proportion');
      if (isSteady && !whole.isBroken && !inPieces.isBroken) assert.deepEqual(inPieces.seen, whole.seen);
      return isReached(whole);
    },
  };
}

/** The packets of a client that has answered its challenge. */
function linkTarget() {
  const hello = link.encodeFrame(link.FRAME.hello, encodeHello(parseShape('constant:1mbit')));
  let server: Server;
  return {
    name: 'inbound-link',
    async seeds() {
      server = await openServer(shadowsocks('none').server);
      return [...LINK_FRAMES, joined(hello, ...LINK_FRAMES)];
    },
    run(input) {
      const [gate, grants, answers] = [new Gate(), new Grants({ keys: [{ id: 'a' }] }), []];
      const socket = { send: (bytes) => answers.push(Buffer.from(bytes)) > 0 };
      const newSealer = () => ({ seal: (_to, data, out) => out.subarray(0, data.copy(out)) });
      let end = () => {};
      function openTab(_origin, _rate, onEnd) {
        end = onEnd;
        return server.router.openTab();
      }
      const router = { ...server.router, openTab };
      const send = (session, data) =>
        gate.accept({ key: 'a', session, data, size: 1200, from: PEER, socket, newSealer }, router, grants);
      try {
        send('known', hello);
        send('known', joined(hello, link.encodeFrame(link.FRAME.echo, link.readFrames(answers[0])[0].body)));
        send('known', input);
        send('new', input);
        return server.take().datagrams.length > 0;
      } finally {
        end();
        server.take();
      }
    },
  };
}

const PROXY = { type: 'proxy', udpInStream: 'mieru' };
const SESSION_FRAMES = [
  ...[encodeFrame(FRAME.open, 1, ADDRESS), encodeFrame(FRAME.data, 1, joined('data'))],
  ...[encodeFrame(FRAME.credit, 1, hex('00001000')), encodeFrame(FRAME.ping, 0), encodeFrame(FRAME.end, 1)],
  ...[encodeFrame(FRAME.datagram, 2, ADDRESS, joined('data')), encodeFrame(FRAME.reset, 2, hex('00'))],
];
const withData = (...heads) => heads.map((head) => joined(head, 'data'));

export const inboundTargets = [
  inboundTarget('socks', PROXY, [
    ...withData(...ADDRESSES.map((address) => joined(hex('050100 050100'), address))),
    ...withData(hex('0401 0050 7f000001 6100'), hex('0401 0050 00000001 00 612e7465737400')),
    joined(hex('050100 050300 01 00000000 0000'), hex('00 000b 000000 01 7f000001 0035 61 ff')),
  ]),
  inboundTarget('http-connect', PROXY, [
    'CONNECT a.test:443 HTTP/1.1\r\nHost: a.test\r\n\r\ndata',
    'CONNECT [::1]:1 HTTP/1.0\n\n',
  ]),
  inboundTarget(
    'http-plain',
    PROXY,
    [
      'GET http://a.test/b?c HTTP/1.1\r\nHost: a.test\r\nConnection: x, close\r\nX: y\r\n\r\n',
      'POST http://a.test:81/ HTTP/1.1\r\nHost: a.test\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n',
      'GET http://a.test/ HTTP/1.1\r\nHost: a.test\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n',
    ],
    { isSteady: false },
  ),
  inboundTarget('shadowsocks-2017', shadowsocks('aes-256-gcm').server, withData(...ADDRESSES), { wrap: as2017 }),
  inboundTarget(
    'shadowsocks-2022',
    shadowsocks('2022-blake3-aes-256-gcm', KEY_2022).server,
    withData(...ADDRESSES.map((address) => joined(address, hex('0002 0000')))),
    { wrap: as2022 },
  ),
  inboundTarget('brook', brook().server, [false, true].map(brookRequest), { wrap: asBrook }),
  inboundTarget(
    'session',
    shadowsocks('aes-256-gcm').server,
    [joined(encodeFrame(FRAME.hello, 0, encodeHello(undefined)), ...SESSION_FRAMES)],
    {
      wrap: asSession,
      isSteady: false,
    },
  ),
  inboundTarget('websocket-mux', carried({ type: 'websocket', path: '/a' }).server, [MUX_FRAMES], {
    wrap: asMessage,
    isSteady: false,
  }),
  inboundTarget('blinksocks-mux', blinksocks(['ss-base'], { multiplex: true }).server, [BLINKSOCKS_FRAMES], {
    isSteady: false,
  }),
  linkTarget(),
];

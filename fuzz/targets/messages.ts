// The codecs that do no I/O, each by itself.
import assert from 'node:assert/strict';
import dns from 'dns-packet';
import { Handshake, plainPacket } from '../../src/carriers/ossh/handshake.ts';
import { handshakeEnd } from '../../src/carriers/quic/child/coalesced.ts';
import { helloLength, piecesOf } from '../../src/carriers/split/hello.ts';
import * as websocket from '../../src/carriers/websocket/frames.ts';
import { MuxReader, opensMux } from '../../src/carriers/websocket/mux-frames.ts';
import * as ip from '../../src/device/tun/packets.ts';
import { readPortRequest, readRequest } from '../../src/engine/manager/messages.ts';
import { encodeAddress, readAddress } from '../../src/net/address.ts';
import { Framer } from '../../src/protocols/blinksocks/framer.ts';
import * as blinksocks from '../../src/protocols/blinksocks/mux-frames.ts';
import * as http from '../../src/protocols/http/codec.ts';
import { SESSION_TARGET } from '../../src/protocols/shadowsocks/session-target.ts';
import { FrameReader as SocksFrames } from '../../src/protocols/socks/frames.ts';
import * as socks4 from '../../src/protocols/socks/socks4.ts';
import * as socks5 from '../../src/protocols/socks/socks5.ts';
import { isReplyTo, readFrame, recordsIn } from '../../src/routing/dns/messages.ts';
import { Request } from '../../src/routing/dns/request.ts';
import { readName } from '../../src/routing/sniff/names.ts';
import { CellReader } from '../../src/shaping/cells.ts';
import * as session from '../../src/shaping/frames.ts';
import { encodeShape, readShape } from '../../src/shaping/hello.ts';
import { ClientLink } from '../../src/shaping/link/client-link.ts';
import * as link from '../../src/shaping/link/frames.ts';
import { parseShape } from '../../src/shaping/shape.ts';
import { check, hex, joined, messageTarget, readerTarget } from '../target.ts';
import { vet } from '../world.ts';

const TARGET = { host: 'a.test', port: 443 };
const DATA = Buffer.from('data');
const ADDRESSES = ['a.test', '127.0.0.1', '::1'].map((host) => encodeAddress({ host, port: 80 }));
const after = (head) => ADDRESSES.map((address) => joined(hex(head), address, DATA));
const REQUEST = 'GET http://a.test:80/b HTTP/1.1\r\nHost: a.test:80\r\nProxy-Authorization: Basic YTpi\r\n\r\nbody';
const HELLO = joined(
  hex(
    `16 0301 0046 01 000042 0303 ${'07'.repeat(32)} 00 0002 1301 0100 0017 000a 0004 0002 001d 0000 000b 0009 00 0006`,
  ),
  'a.test',
);
const QUERY = { id: 1, questions: [{ type: 'A', name: 'a.test' }], additionals: [{ type: 'OPT', name: '.' }] };
const ANSWER = { ...QUERY, type: 'response', answers: [{ type: 'A', name: 'a.test', data: '127.0.0.1' }] };

export const MUX_FRAMES = joined(
  hex('000c 0001 01 01 01 0000 01 7f000001 0007 01 7f000001 0050'),
  hex('0004 0001 02 01 0004 64617461  0004 0000 04 00  0004 0001 03 00'),
);
export const BLINKSOCKS_FRAMES = joined(
  blinksocks.openFrame(1, TARGET),
  blinksocks.dataFrames(1, DATA),
  blinksocks.closeFrame(1),
);

const LINK_DATAGRAM = link.encodeDatagram(1, TARGET, DATA);
function linkPiece(offset, length) {
  const out = Buffer.alloc(64);
  return out.subarray(0, link.writePiece(1, LINK_DATAGRAM, offset, length, out));
}
export const LINK_FRAMES = [
  joined(LINK_DATAGRAM, link.encodeFrame(link.FRAME.end, link.encodeFlow(1)), hex('0a 0000 09 0001 00')),
  joined(linkPiece(8, LINK_DATAGRAM.length - 8), linkPiece(0, 8)),
];

const websocketFrames = (role) => [
  joined(
    ...[
      [2, 4],
      [9, 2],
      [2, 200],
      [8, 2],
    ].map(([opcode, size]) => websocket.writeFrame(opcode, Buffer.alloc(size, 3), role, Buffer.alloc(256))),
  ),
  role === 'server' ? hex('0201 61 8000 827f 0000000000000001 62') : hex('0281 01020304 61 8080 01020304'),
];

function answerLink(input) {
  let isHeard = false;
  const hear = () => (isHeard = true);
  const client = new ClientLink(
    {
      shape: parseShape('constant:1mbit'),
      server: TARGET,
      openSocket: () => ({ attach() {}, send: () => true, close() {} }),
      newCodec: () => ({ seal: (_to, data, out) => out.subarray(0, data.copy(out)) }),
    },
    { onWelcome: hear, onDatagram: hear, onEnded: vet },
  );
  client.onPacket(input, SESSION_TARGET);
  client.close();
  return isHeard;
}

function ipPackets() {
  const udp = ['10.0.0.1', 'fd00::1'].map((host) =>
    ip.writeDatagram(Buffer.alloc(99), { host, port: 1 }, { host, port: 2 }, DATA),
  );
  const tcp = '0001 0002 00000001 00000000 5002 ffff 0000 0000';
  const ends = `fd${'00'.repeat(14)}01`.repeat(2);
  return [
    ...udp,
    hex(`4500 0028 0000 0000 4006 0000 0a000001 0a000002 ${tcp}`),
    hex(`60000000 001c 00 40 ${ends} 0600 000000000000 ${tcp}`),
  ];
}

function readIpPacket(packet) {
  const layout = ip.readLayout(packet);
  if (typeof layout === 'string') return false;
  ip.readAddresses(packet, layout);
  if (layout.protocol === ip.UDP) return ip.readPayload(packet, layout);
  const ends = ip.reversed(ip.readEnds(packet, layout));
  ip.readdress(packet, layout, ends);
  assert.equal(ip.readEnds(packet, layout), ends);
  return true;
}

function sniff(input, random) {
  const [whole, part] = [readName(input), readName(input.subarray(0, 1 + random.below(input.length)))];
  if (part?.name) assert.deepEqual(whole, part);
  return whole?.name;
}

function splitHello(input, random) {
  if (helloLength(input) !== input.length) return false;
  const size = random.oneIn(2) ? [1, 40] : undefined;
  assert.deepEqual(Buffer.concat(piecesOf(input, { by: 'segment', size })), input);
  const records = piecesOf(input, { by: 'record', size });
  assert.deepEqual(Buffer.concat(records.map((record) => record.subarray(5))), input.subarray(5));
  return true;
}

function answerQuery(input) {
  for (const { end } of recordsIn(input) ?? []) check(end <= input.length);
  const request = Request.read(input);
  if (!request) return false;
  const reply = request.asDatagram(request.reply(request.fault ?? 0, request.fault ? [] : ['127.0.0.1']));
  if (request.fault) return false;
  check(isReplyTo(input, reply) && recordsIn(reply) && recordsIn(request.forwarded()));
  return true;
}

export const messageTargets = [
  messageTarget('address', after(''), readAddress, encodeAddress),
  messageTarget('socks5-greeting', [hex('05 02 0002')], socks5.readGreeting, socks5.encodeGreeting),
  messageTarget('socks5-login', [hex('01 01 61 02 6262')], socks5.readLogin, socks5.encodeLogin),
  messageTarget('socks5-request', after('050100'), socks5.readMessage, socks5.encodeMessage),
  messageTarget('socks5-reply', after('050000'), socks5.readReply),
  { name: 'socks5-datagram', seeds: after('000000'), run: (input) => socks5.readDatagram(input) },
  messageTarget(
    'socks4-request',
    [hex('0401 0050 7f000001 6100'), hex('0401 0050 00000001 00 6100')],
    socks4.readRequest,
  ),
  readerTarget('socks-frames', [hex('00 0002 6162 ff 00 0000 ff 00 0001 63 ff')], (emit) => {
    const reader = new SocksFrames('mieru', (bytes) => emit(bytes.length, bytes));
    return (bytes) => reader.read(bytes);
  }),
  messageTarget('http-head', [REQUEST, 'HTTP/1.1 200 OK\nA:\n\n'], http.readHead),
  ...['client', 'server'].map((role) =>
    readerTarget(`websocket-${role}-frames`, websocketFrames(role), (emit) => {
      function onPart(bytes, isLast) {
        emit('part', bytes);
        if (isLast) emit('end');
      }
      const reader = new websocket.FrameReader(role, { onPart, onControl: emit });
      return (bytes) => reader.read(bytes);
    }),
  ),
  readerTarget('websocket-mux-frames', [MUX_FRAMES], (emit) => {
    const reader = new MuxReader({
      onOpen: (id) => emit(`open ${id}`),
      onBytes: emit,
      onFinish: (...end) => emit(`${end}`),
    });
    return (bytes) => {
      opensMux(bytes);
      reader.read(bytes);
    };
  }),
  readerTarget('blinksocks-mux-frames', [BLINKSOCKS_FRAMES], (emit) => {
    const framer = new Framer(blinksocks.readFrames);
    return (bytes) => framer.feed(bytes).map(({ data, ...rest }) => emit(JSON.stringify([rest, !data]), data));
  }),
  readerTarget(
    'ossh-handshake',
    [joined('filler\r\nSSH-2.0-a\r\n', plainPacket(hex('14 0102')), plainPacket(hex('15')), DATA)],
    (emit) => {
      const handshake = new Handshake((payload) => payload);
      return (bytes) => {
        if (handshake.stage === 'done' || handshake.stage === 'notSsh') return;
        const { complete } = handshake.push(bytes);
        if (complete.length > 0) emit('complete', complete);
      };
    },
  ),
  readerTarget('session-cells', [hex('0002 0003 6162 000000 0000 0001 00 0001 0000 63')], (emit) => {
    const reader = new CellReader();
    return (bytes) => {
      const out = Buffer.alloc(bytes.length);
      const length = reader.read(bytes, out);
      if (length > 0) emit('real', out.subarray(0, length));
    };
  }),
  readerTarget(
    'session-frames',
    [joined(...[4, 5, 9].map((type) => session.encodeFrame(type, 1, DATA)), session.encodeFrame(6, 1))],
    (emit) => {
      const reader = new session.FrameReader((type, id, body) => emit(`${type} ${id}`, body));
      return (bytes) => reader.read(bytes);
    },
  ),
  {
    name: 'session-shape',
    seeds: ['pad', 'constant:1mbit', 'adaptive'].map((text) => encodeShape(parseShape(text))),
    run(input) {
      const shape = readShape(input);
      assert.deepEqual(readShape(encodeShape(shape)), shape);
      return shape;
    },
  },
  {
    name: 'link-frames',
    seeds: LINK_FRAMES,
    run(input) {
      const joiner = new link.Joiner();
      const frames = link.readFrames(input).map((frame) => joiner.take(frame));
      return frames.filter((frame) => frame?.type === link.FRAME.datagram && link.readDatagram(frame.body)).length;
    },
  },
  {
    name: 'link-answers',
    seeds: [...LINK_FRAMES, hex('02 0002 0102 04 0003 000102 05 0005 0400000001')],
    run: answerLink,
  },
  { name: 'sniff-tls', seeds: [HELLO, joined(...piecesOf(HELLO, { by: 'record' }))], run: sniff },
  { name: 'sniff-http', seeds: [REQUEST], run: sniff },
  { name: 'split-hello', seeds: [HELLO], run: splitHello },
  {
    name: 'quic-coalesced',
    seeds: [hex('c0 00000001 0101 0102 00 4002 0102 e0 00000001 0101 0102 02 0102 40')],
    run: handshakeEnd,
  },
  { name: 'tun-packets', seeds: ipPackets(), run: readIpPacket },
  { name: 'dns-message', seeds: [QUERY, ANSWER].map((message) => dns.encode(message)), run: answerQuery },
  messageTarget('dns-frame', [dns.streamEncode(QUERY)], readFrame),
  {
    name: 'manager',
    seeds: [
      'add: {"server_port": 8001, "password":"a", "method":"aes-256-gcm", "fast_open": true}',
      'remove: {"server_port":"1"}',
    ],
    run(input) {
      const { request, ignored } = readPortRequest(readRequest(input));
      for (const name of ignored) assert.equal(typeof name, 'string');
      return request.server_port;
    },
  },
];

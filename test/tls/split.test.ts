import { once } from 'node:events';
import tls from 'node:tls';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { wrapDialer } from '../../src/carriers/split/carrier.ts';
import { piecesOf } from '../../src/carriers/split/hello.ts';
import { expandOutbound } from '../../src/config/links.ts';
import { toDuplex } from '../../src/net/duplex.ts';
import { Stream } from '../../src/net/stream.ts';
import { startChain } from '../helpers/hops.ts';
import { eventually, listening, seededBytes, tcpEcho, udpEcho } from '../helpers/net.ts';
import { socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { certificate } from '../helpers/tls.ts';

const NAME = 'target.test';

/** Keeps each write apart, which a socket would not. */
class Sink extends Stream {
  writes = [];
  isFinished = false;
  send(bytes) {
    this.writes.push(Buffer.from(bytes));
    return true;
  }
  sendEnd() {
    this.isFinished = true;
  }
  setReading() {}
  release() {}
}

async function splitting(options = {}) {
  const sink = new Sink();
  const stream = await wrapDialer(options, { via: { connect: async () => sink } }).connect({}, {});
  onTestFinished(() => stream.close());
  return { sink, stream };
}

async function realHello() {
  const sink = new Sink();
  const socket = tls.connect({ socket: toDuplex(sink), servername: NAME });
  await eventually(() => expect(sink.writes).toHaveLength(1));
  socket.destroy();
  return sink.writes[0];
}

test('by default the one cut goes through the name, in a second hello too', async () => {
  const hello = await realHello();
  const { sink, stream } = await splitting();
  const [change, data] = [Buffer.of(20, 3, 3, 0, 1, 1), Buffer.from('data')];
  const all = [hello.subarray(0, 3), hello.subarray(3, 90), hello.subarray(90), change, hello, data];
  for (const bytes of all) stream.write(bytes);
  stream.end();
  await eventually(() => expect(sink.isFinished).toBe(true));
  const cut = hello.indexOf(NAME) + 5;
  const halves = [hello.subarray(0, cut), hello.subarray(cut)];
  expect(sink.writes).toEqual([...halves, change, ...halves, data]);
});

test('pieces keep every byte and their sizes, whatever the hello holds', async () => {
  const hello = await realHello();
  const bodies = fc.oneof(fc.constant(hello.subarray(5)), fc.uint8Array({ minLength: 1, maxLength: 300, size: 'max' }));
  const sizes = fc.option(fc.constantFrom([1, 1], [3, 40], [500, 16_384]), { nil: undefined });
  const property = fc.property(bodies, fc.constantFrom('tcp', 'record'), sizes, (body, by, size) => {
    const record = Buffer.from([22, 3, 1, body.length >> 8, body.length & 0xff, ...body]);
    let pieces = piecesOf(record, { by, size });
    if (by === 'record') {
      expect(pieces.every((piece) => piece[0] === 22 && piece.readUInt16BE(3) === piece.length - 5)).toBe(true);
      pieces = pieces.map((piece) => piece.subarray(5));
    }
    expect(Buffer.concat(pieces).equals(record.subarray(by === 'record' ? 5 : 0))).toBe(true);
    const [least, most] = size ?? [1, Infinity];
    const fits = ({ length }, at) => length <= most && length >= (at === pieces.length - 1 ? 1 : least);
    expect(pieces.every(fits)).toBe(true);
  });
  fc.assert(property, { seed: 1 });
});

test('what is no hello, or only starts like one, passes as it is', async () => {
  for (const bytes of [Buffer.from('GET / HTTP/1.1\r\n\r\n'), Buffer.of(22, 3, 1, 255, 255, 1), Buffer.of(22, 3)]) {
    const { sink, stream } = await splitting({ by: 'record' });
    stream.write(bytes);
    await eventually(() => expect(sink.writes).toEqual([bytes]));
  }
  const { sink, stream } = await splitting();
  stream.write(Buffer.of(22));
  stream.end();
  expect(sink).toMatchObject({ writes: [Buffer.of(22)], isFinished: true });
});

test.each([
  ['tcp', { maxVersion: 'TLSv1.2' }],
  ['record', { maxVersion: 'TLSv1.2' }],
  // The client has no key share for this curve, so it is asked for a second hello.
  ['record', { ecdhCurve: 'P-384' }],
])("direct splits an application's hello by %s for a server with %j", async (by, options) => {
  const { pems } = certificate();
  const server = await listening(tls.createServer({ ...pems, ...options }, (socket) => socket.pipe(socket)));
  const { proxy } = await startChain([{ type: 'direct', carriers: [{ type: 'split', by, size: [20, 60] }] }]);
  const { socket: raw } = await socks5Connect(proxy, server);
  const socket = tls.connect({ socket: raw, servername: NAME, ca: pems.cert }).on('error', () => {});
  socket.write('ping');
  expect(String(await once(socket, 'data'))).toBe('ping');
});

test('direct still carries other streams and datagrams', async () => {
  const { proxy } = await startChain([{ type: 'direct', carriers: [{ type: 'split' }] }]);
  const [application, bytes] = [await socks5Connect(proxy, await tcpEcho()), seededBytes('plain', 500_000)];
  application.socket.end(bytes);
  expect((await application.rest()).equals(bytes)).toBe(true);
  const association = await socks5Associate(proxy);
  association.send('ping', await udpEcho());
  expect(String((await association.next()).bytes)).toBe('ping');
});

test("beside a link it goes before the link's TLS", () => {
  for (const link of ['https://ann:secret@target.test', 'ss://aes-256-gcm:secret@target.test:443/?carrier=tls']) {
    const { carriers } = expandOutbound({ link, carriers: [{ type: 'split' }] });
    expect(carriers.map(({ type }) => type)).toEqual(['split', 'tls']);
  }
});

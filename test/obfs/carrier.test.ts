import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { httpClient, httpServer } from '../../src/carriers/obfs/http.ts';
import { carriersOfObfsPlugin } from '../../src/carriers/obfs/plugin-options.ts';
import { ObfsStream } from '../../src/carriers/obfs/stream.ts';
import { tlsClient, tlsServer } from '../../src/carriers/obfs/tls.ts';
import { IGNORE, Stream } from '../../src/net/stream.ts';
import { translated } from '../helpers/dialects.ts';
import { startChain, startHop } from '../helpers/hops.ts';
import { eventually, seededBytes, tcpClient, tcpServer, udpEcho, watch } from '../helpers/net.ts';
import { authority, socks5Associate } from '../helpers/socks.ts';

class Wire extends Stream {
  sent = Buffer.alloc(0);
  send(bytes) {
    this.sent = Buffer.concat([this.sent, bytes]);
    return true;
  }
  sendEnd() {}
  setReading() {}
  release() {}
}

const MODES = {
  http: { client: () => httpClient({}, 'site.test', 80), server: () => httpServer({}) },
  tls: { client: () => tlsClient('site.test'), server: tlsServer },
};

describe.each(Object.entries(MODES))('%s', (mode, { client, server }) => {
  test('any writes arrive however the reads are cut', () => {
    const sizes = fc.array(fc.integer({ min: 1, max: 40_000 }), { minLength: 1, maxLength: 4 });
    const property = fc.property(sizes, fc.integer({ min: 1, max: 300 }), fc.boolean(), (lengths, cut, isUp) => {
      const [out, back] = [new Wire(), new Wire()];
      const writer = new ObfsStream(out, isUp ? client() : server());
      const reader = new ObfsStream(back, isUp ? server() : client());
      const writes = lengths.map((length) => seededBytes(length, length));
      const reads = [];
      reader.attach({ ...IGNORE, onData: (bytes) => reads.push(Buffer.from(bytes)) });
      reader.resume();
      for (const bytes of writes) writer.write(bytes);
      for (let at = 0; at < out.sent.length; at += cut) back.deliver(out.sent.subarray(at, at + cut));
      return Buffer.concat(reads).equals(Buffer.concat(writes));
    });
    fc.assert(property, { seed: 1, numRuns: 30 });
  });

  test('writeOverhead is what a short write grows by', () => {
    const wire = new Wire();
    const stream = new ObfsStream(wire, server());
    for (let count = 0; count < 2; count++) {
      const expected = wire.sent.length + 100 + stream.writeOverhead;
      stream.write(Buffer.alloc(100));
      expect(wire.sent.length).toBe(expected);
    }
  });

  test('a visitor, and a disguise with a wrong key, reach the fallback with every byte', async () => {
    const visits = [];
    const site = await tcpServer((socket) => visits.push(watch(socket)));
    const { address } = await startHop('shadowsocks', {
      carriers: [{ type: 'obfs', mode }],
      fallback: authority(site),
    });
    const openings = [Buffer.from('GET / HTTP/1.1\r\nHost: a\r\n\r\n'), client().wrap(seededBytes('wrong', 200))];
    for (const opening of openings) {
      const visitor = await tcpClient(address);
      visitor.write(opening);
      await eventually(() => expect(visits).toHaveLength(1), 15_000);
      const visit = visits.pop();
      expect(await visit.read(opening.length)).toEqual(opening);
      visit.write('a page');
      expect(String(await visitor.read(6))).toBe('a page');
    }
  });

  test('without a fallback they get no byte', async () => {
    const { address } = await startHop('shadowsocks', { carriers: [{ type: 'obfs', mode }] });
    for (const opening of [seededBytes('junk', 200), client().wrap(seededBytes('wrong', 200))]) {
      const visitor = await tcpClient(address);
      visitor.socket.end(opening);
      expect(await visitor.rest()).toHaveLength(0);
    }
  });
});

test("the server's host and method are enforced", () => {
  const request = httpClient({ method: 'POST', path: '/a' }, 'site.test', 8080).wrap(Buffer.alloc(0));
  expect(httpServer({ host: 'SITE.test', method: 'POST' }).unwrap(request).end).toBe(request.length);
  for (const options of [{ host: 'other.test' }, { method: 'GET' }]) {
    expect(() => httpServer(options).unwrap(request)).toThrow('does not speak');
  }
});

test('datagrams pass beside it only when the client asks for that', async () => {
  const carrier = { type: 'obfs', mode: 'http' };
  const { outbound } = await startHop('shadowsocks', { carriers: [carrier] });
  const application = await socks5Associate(
    (await startChain([{ ...outbound, carriers: [{ ...carrier, directUdp: true }] }])).proxy,
  );
  application.send('beside', await udpEcho());
  expect(String((await application.next(15_000)).bytes)).toBe('beside');
  await expect(socks5Associate((await startChain([{ ...outbound, carriers: [carrier] }])).proxy)).rejects.toThrow();
});

test("the plugin's options become a carrier, unless only the program can honour them", () => {
  expect(carriersOfObfsPlugin('obfs=http;obfs-host=a.test;obfs-uri=/b\\;c=d;fast-open')).toEqual([
    { type: 'obfs', mode: 'http', host: 'a.test', path: '/b;c=d' },
  ]);
  for (const options of [undefined, 'obfs=ws', 'obfs=tls;reverse_proxy', 'obfs=tls;failover=127.0.0.1:80']) {
    expect(carriersOfObfsPlugin(options)).toBeUndefined();
  }
  const failovers = [];
  expect(carriersOfObfsPlugin('obfs=tls;failover=127.0.0.1:80', (to) => failovers.push(to))).toHaveLength(1);
  expect(failovers).toEqual(['127.0.0.1:80']);
});

test("a libev server's failover becomes its fallback", async () => {
  const key = { password: 'hunter2', method: 'aes-256-gcm' };
  const plugin = { plugin: 'obfs-server', plugin_opts: 'obfs=tls;failover=127.0.0.1:8443' };
  const { config } = await translated({ server: '127.0.0.1', server_port: 8388, ...key, ...plugin });
  expect(Object.values(config.inbounds)).toMatchObject([
    { carriers: [{ type: 'obfs', mode: 'tls' }], fallback: '127.0.0.1:8443' },
  ]);
});

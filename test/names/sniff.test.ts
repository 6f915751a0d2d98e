import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import tls from 'node:tls';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { readName } from '../../src/routing/sniff/names.ts';
import { start } from '../helpers/engine.ts';
import { eventually, sleep, tcpClient, tcpServer, watch } from '../helpers/net.ts';
import { fileWith } from '../helpers/rules.ts';

// Only a firewall can bring traffic to the inbounds that sniff, so a tunnel stands in for them here.
const given = vi.hoisted(() => ({ sniff: undefined }));
vi.mock('../../src/protocols/tunnel/inbound.ts', async () => {
  const { sniffingForward } = await import('../../src/routing/sniff/forward.ts');
  const { parseAddress } = await import('../../src/net/address.ts');
  return {
    createInbound({ target }, context) {
      const forward = sniffingForward(given.sniff, context);
      return {
        acceptStream(stream, arrival) {
          arrival.admit();
          return forward(stream, { source: arrival.source, target: parseAddress(target) });
        },
      };
    },
  };
});

async function helloFor(servername) {
  const wire = new PassThrough({ transform: (bytes, _, done) => done(null, void wire.emit('sent', bytes)) });
  const sent = once(wire, 'sent');
  const socket = tls.connect({ socket: wire, servername });
  const [hello] = await sent;
  socket.destroy();
  return hello;
}

const HELLO = await helloFor('Named.Test');
const requestFor = (host) => Buffer.from(`GET /a HTTP/1.1\r\nX-Host: no\r\nhOsT: ${host} \r\n\r\n`);

function inRecords(sizes) {
  const records = [];
  for (let at = 5, index = 0; at < HELLO.length; index++) {
    const part = HELLO.subarray(at, at + sizes[index % sizes.length]);
    records.push(Buffer.of(22, 3, 1, part.length >> 8, part.length & 0xff), part);
    at += part.length;
  }
  return Buffer.concat(records);
}

describe('reading', () => {
  test('a hello has its name once it is whole, however it is cut into records', () => {
    const sizes = fc.array(fc.integer({ min: 1, max: 300 }), { minLength: 1 });
    const property = fc.property(sizes, fc.nat(), (each, cut) => {
      const bytes = inRecords(each);
      expect(readName(bytes.subarray(0, cut % bytes.length))).toBeUndefined();
      expect(readName(Buffer.concat([bytes, Buffer.of(23, 3, 3)]))).toEqual({ name: 'named.test' });
    });
    fc.assert(property, { seed: 8, numRuns: 200 });
  });

  test('a part of a request never gives another answer than the whole', () => {
    const request = requestFor('Named.test.:8080');
    for (let end = 0; end < request.length - 2; end++) expect(readName(request.subarray(0, end))).toBeUndefined();
    expect(readName(request)).toEqual({ name: 'named.test' });
  });

  test('addresses and other protocols have no name', async () => {
    const others = ['SSH-2.0-x\r\n', 'PING', 'GET key\r\n', 'GET / HTTP/1.0\r\n\r\nHost: a.test\r\n', '\x16\x01'];
    const requests = ['127.0.0.1:80', '[::1]', 'a b', ''].map(requestFor);
    for (const bytes of [...others, ...requests, await helloFor('')]) {
      expect(readName(Buffer.from(bytes))).toEqual({ name: undefined });
    }
  });

  test('spoilt bytes give a plain name or none', () => {
    const changes = fc.array(fc.tuple(fc.nat(), fc.nat(255)));
    const property = fc.property(fc.constantFrom(HELLO, requestFor('a.test')), changes, (whole, each) => {
      const bytes = Buffer.from(whole);
      for (const [at, value] of each) bytes[at % Math.min(bytes.length, 200)] = value;
      expect(readName(bytes)?.name ?? 'none').toMatch(/^[a-z\d_.-]{1,253}$/);
    });
    fc.assert(property, { seed: 8, numRuns: 1000 });
  });
});

/** Traffic for named.test arrives in `named`, and the rest in `plain`. `sniff` is given the target's port. */
async function gateway(sniff, { before = [], condition = { domain: ['named.test'] }, ...rest } = {}) {
  const [plain, named] = [[], []];
  const target = await tcpServer((socket) => plain.push(watch(socket)));
  const other = await tcpServer((socket) => named.push(watch(socket)));
  given.sniff = sniff(target.port);
  const engine = await start({
    inbounds: { in: { type: 'tunnel', listen: '127.0.0.1:0', target: `127.0.0.1:${target.port}` } },
    rules: [...before, { ...condition, rewrite: `:${other.port}` }],
    ...rest,
  });
  const first = (peers) => eventually(() => expect(peers[0]).toBeDefined(), 15_000).then(() => peers[0]);
  return { engine, plain, named, first, client: await tcpClient(engine.address('in')) };
}

const PATIENT = (port) => ({ ports: [port], timeout: '1h', otherPorts: '1ms' });
const HASTY = () => ({ timeout: '1h', otherPorts: '1ms' });

describe('waiting', () => {
  test('a late hello in pieces takes the way of its name, whole', async () => {
    const { client, plain, named, first } = await gateway(PATIENT);
    const bytes = inRecords([100]);
    await sleep(50);
    await client.trickle(bytes.subarray(0, 12));
    client.socket.end(bytes.subarray(12));
    expect(await (await first(named)).rest()).toEqual(bytes);
    expect(plain).toEqual([]);
  });

  test('a list sees the name, and another name goes to the address', async () => {
    const options = { lists: { some: { file: fileWith('named.test') } }, condition: { list: ['some'] } };
    const { engine, client, plain, named, first } = await gateway(PATIENT, options);
    client.socket.end(requestFor('www.named.test'));
    (await tcpClient(engine.address('in'))).socket.end(requestFor('other.test'));
    expect(await (await first(named)).rest()).toEqual(requestFor('www.named.test'));
    expect(await (await first(plain)).rest()).toEqual(requestFor('other.test'));
  });

  test.each([
    ['silence', '500ms', Buffer.alloc(0)],
    ['half a hello', '500ms', HELLO.subarray(0, 40)],
    ['an endless request', '1h', Buffer.from(`GET /${'a'.repeat(33_000)}`)],
  ])('%s is refused where the client speaks first', async (_, timeout, bytes) => {
    const { engine, client, plain, named } = await gateway((port) => ({ ports: [port], timeout }));
    client.write(bytes);
    await client.rest();
    expect([engine.counters.get('sniff.refused'), plain, named]).toEqual([1, [], []]);
  });

  test('on another port, the server may speak first', async () => {
    const { client, plain, first } = await gateway(HASTY);
    const server = await first(plain);
    server.write('220');
    expect(String(await client.read(3))).toBe('220');
    client.socket.end('QUIT');
    expect(String(await server.rest())).toBe('QUIT');
  });

  test('on another port, a late hello still takes the way of its name', async () => {
    const { client, plain, named, first } = await gateway(HASTY);
    const abandoned = await first(plain);
    client.socket.end(HELLO);
    expect(await (await first(named)).rest()).toEqual(HELLO);
    expect(await abandoned.rest()).toHaveLength(0);
  });

  test.each(['', 'PING'])('on another port, a client that sends %j and ends is answered', async (text) => {
    const { client, plain, first } = await gateway(HASTY);
    const server = await first(plain);
    client.socket.end(text);
    expect(String(await server.rest())).toBe(text);
    server.socket.end('bye');
    expect(String(await client.rest())).toBe('bye');
  });

  test.each([
    ['sniff is off', () => false, {}],
    ['no rule has names', PATIENT, { condition: { cidr: ['10.0.0.0/8'] } }],
    ['the rule is for another port', PATIENT, { condition: { domain: ['named.test'], port: [1] } }],
    ['an earlier rule decides', PATIENT, { before: [{ cidr: ['127.0.0.0/8'], use: 'direct' }] }],
  ])('nothing is waited for when %s', async (_, sniff, options) => {
    const { client, plain, first } = await gateway(sniff, options);
    (await first(plain)).write('220');
    expect(String(await client.read(3))).toBe('220');
  });
});

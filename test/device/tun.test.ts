// The parts of the tun inbound that need no device. Packets are built and checked here by other code than the product's.
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { sidesOf } from '../../src/device/tun/addresses.ts';
import { Nat } from '../../src/device/tun/nat.ts';
import {
  endsOf,
  readAddresses,
  readdress,
  readLayout,
  readPayload,
  writeDatagram,
} from '../../src/device/tun/packets.ts';
import { settingsOf } from '../../src/device/tun/settings.ts';
import { ipBytes, readIpv4, readIpv6 } from '../../src/net/ip.ts';
import { winnow } from '../helpers/cli.ts';

const RUNS = { seed: 8, numRuns: 300 };
const [FIN, SYN, RESET, ACK] = [1, 2, 4, 16];
const word = (value) => Buffer.of(value >> 8, value & 255);

/** RFC 1071's sum, as a remainder: 0 for bytes that hold their right checksum. */
const remainder = (bytes) => Number(BigInt(`0x0${bytes.toString('hex')}${bytes.length % 2 ? '00' : ''}`) % 0xffffn);

/** `extra` counts 8 bytes each of IPv4 options, or of an IPv6 extension header. */
function packetOf(protocol, source, target, { payload = Buffer.alloc(0), flags = 0, extra = 0 } = {}) {
  const hosts = Buffer.concat([ipBytes(source.host), ipBytes(target.host)]);
  const body = Buffer.concat([word(source.port), word(target.port), Buffer.alloc(protocol === 6 ? 16 : 4), payload]);
  if (protocol === 6) body.set([0x50, flags], 12);
  else body.writeUInt16BE(body.length, 4);
  const sum = remainder(Buffer.concat([hosts, word(protocol), word(body.length), body]));
  body.writeUInt16BE(0xffff - sum, protocol === 6 ? 16 : 6);
  const more = Buffer.alloc(8 * extra);
  if (hosts.length === 32) {
    if (extra) more.set([protocol, extra - 1]);
    const first = Buffer.of(0x60, 0, 0, 0, ...word(more.length + body.length), extra ? 60 : protocol, 64);
    return Buffer.concat([first, hosts, more, body]);
  }
  const length = word(20 + more.length + body.length);
  const head = Buffer.of(0x45 + 2 * extra, 0, ...length, 0, 0, 0, 0, 64, protocol, 0, 0, ...hosts, ...more);
  head.writeUInt16BE(0xffff - remainder(head), 10);
  return Buffer.concat([head, body]);
}

/** A sum has two spellings of zero, so checksums are compared by what they leave. */
function expectAlike(packet, wanted, checksumAt) {
  const { family, start } = readLayout(wanted);
  const plain = (bytes) => {
    const copy = Buffer.from(bytes);
    copy.writeUInt16BE(copy.readUInt16BE(start + checksumAt) % 0xffff, start + checksumAt);
    return family === 4 ? copy.fill(0, 4, 6).fill(0, 10, 12) : copy;
  };
  expect(plain(packet).toString('hex')).toBe(plain(wanted).toString('hex'));
  if (family === 4) expect(remainder(packet.subarray(0, start))).toBe(0);
}

const byte = fc.oneof(fc.constantFrom(0, 255), fc.nat(255));
const addressOf = (size) =>
  fc.record({
    host: fc
      .tuple(fc.integer({ min: 1, max: 223 }), fc.array(byte, { minLength: size - 1, maxLength: size - 1 }))
      .map(([first, rest]) => (size === 4 ? readIpv4 : readIpv6)(Buffer.of(first, ...rest), 0)),
    port: fc.integer({ min: 1, max: 0xffff }),
  });
const addresses = fc.constantFrom(4, 16).chain((size) => fc.array(addressOf(size), { minLength: 4, maxLength: 4 }));
const payloads = fc.array(byte, { maxLength: 300, size: 'max' }).map((bytes) => Buffer.from(bytes));
const extras = fc.nat(3);

const CLIENT = { host: '10.0.0.5', port: 40_000 };
const TARGET = { host: '11.0.3.2', port: 443 };
const [CLIENT6, TARGET6] = [
  { host: 'fd00::5', port: 1 },
  { host: '2a00::2', port: 2 },
];

describe('packets', () => {
  test('a readdressed segment is the one that would have been built with those ends', () => {
    const property = fc.property(addresses, payloads, extras, ([a, b, c, d], payload, extra) => {
      const packet = packetOf(6, a, b, { payload, extra });
      const layout = readLayout(packet);
      expect(readAddresses(packet, layout)).toEqual([a, b]);
      readdress(packet, layout, endsOf(c, d));
      expectAlike(packet, packetOf(6, c, d, { payload, extra }), 16);
    });
    fc.assert(property, RUNS);
  });

  test('datagrams are written and read, and a flipped bit is noticed', () => {
    const property = fc.property(addresses, payloads, extras, ([a, b], payload, extra) => {
      expectAlike(writeDatagram(Buffer.alloc(400, 0xdb), a, b, payload), packetOf(17, a, b, { payload }), 6);
      const packet = packetOf(17, a, b, { payload, extra });
      const layout = readLayout(packet);
      expect(readPayload(packet, layout)).toEqual(payload);
      packet[layout.start] ^= 1;
      expect(readPayload(packet, layout)).toBeUndefined();
    });
    fc.assert(property, RUNS);
  });

  test('no damage makes a reader throw, and no cut packet passes', () => {
    const damage = fc.array(fc.tuple(fc.nat(70), byte), { maxLength: 4 });
    const property = fc.property(addresses, fc.constantFrom(6, 17), extras, damage, ([a, b], kind, extra, changes) => {
      const packet = packetOf(kind, a, b, { extra });
      for (let end = 0; end < packet.length; end += 7) expect(readLayout(packet.subarray(0, end))).toBe('malformed');
      for (const [at, value] of changes) packet[at] = value;
      const layout = readLayout(packet);
      if (layout.protocol === 17) readPayload(packet, layout);
      if (layout.protocol === 6) readdress(packet, layout, endsOf(...readAddresses(packet, layout)));
    });
    fc.assert(property, RUNS);
  });

  test.each([
    ['a first fragment', CLIENT, TARGET, 6, 0x20, 'fragment'],
    ['a later fragment', CLIENT, TARGET, 7, 1, 'fragment'],
    ['an IPv6 fragment', CLIENT6, TARGET6, 6, 44, 'fragment'],
    ['ICMP', CLIENT, TARGET, 9, 1, 'unsupported'],
    ['multicast', CLIENT, TARGET, 16, 224, 'unsupported'],
    ['IPv6 multicast', CLIENT6, TARGET6, 24, 255, 'unsupported'],
    ['port 0', CLIENT6, TARGET6, 43, 0, 'malformed'],
  ])('%s is refused', (_, source, target, at, value, refusal) => {
    expect(readLayout(packetOf(17, source, target).fill(value, at, at + 1))).toBe(refusal);
  });

  test('a reply that no packet can hold is not made', () => {
    const write = (source, size) => writeDatagram(Buffer.alloc(70_000), source, CLIENT, Buffer.alloc(size));
    expect(write(TARGET, 65_507)).toHaveLength(65_535);
    expect([write(TARGET, 65_508), write(TARGET6, 1), write({ host: 'a.test', port: 1 }, 1)]).toEqual(Array(3).fill());
  });
});

describe('the table of connections', () => {
  const PEER = '198.18.0.2';
  const LISTENER = { host: '198.18.0.1', port: 5000 };
  const clientAt = (port) => ({ ...CLIENT, port });

  function tableOf(capacity) {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
    onTestFinished(() => vi.useRealTimers());
    const nat = new Nat(PEER, LISTENER, capacity);
    function pass(source, target, flags) {
      const packet = packetOf(6, source, target, { flags });
      const layout = readLayout(packet);
      return nat.turn(packet, layout) ?? readAddresses(packet, layout);
    }
    function connect(client) {
      const [peer] = pass(client, TARGET, SYN);
      pass(LISTENER, peer, SYN | ACK);
      pass(client, TARGET, ACK);
      return peer;
    }
    return { nat, pass, connect };
  }

  test('turns packets both ways, and knows no other caller', () => {
    const { nat, pass } = tableOf();
    const [peer, listener] = pass(CLIENT, TARGET, SYN);
    expect([peer.host, listener]).toEqual([PEER, LISTENER]);
    expect(pass(LISTENER, peer, SYN | ACK)).toEqual([TARGET, CLIENT]);
    expect(nat.find(peer)).toMatchObject({ source: CLIENT, target: TARGET });
    expect(nat.find({ ...peer, host: CLIENT.host })).toBeUndefined();
    const unknown = { ...peer, port: peer.port + 1 };
    expect(nat.find(unknown)).toBeUndefined();
    expect([pass(LISTENER, unknown, ACK), pass(clientAt(1), TARGET, RESET)]).toEqual(['stray', 'stray']);
  });

  test('forgets what is unanswered or over after a minute, and what is silent after five', () => {
    const { nat, pass, connect } = tableOf();
    const [unanswered] = pass(clientAt(9), TARGET, SYN);
    const [ended, reset, halfClosed, probed] = [1, 2, 3, 4].map((port) => connect(clientAt(port)));
    for (const port of [1, 3]) pass(clientAt(port), TARGET, FIN | ACK);
    pass(LISTENER, ended, FIN | ACK);
    pass(LISTENER, reset, RESET);
    const known = () => [unanswered, ended, reset, halfClosed, probed].filter((peer) => nat.find(peer));
    vi.advanceTimersByTime(61_000);
    expect(known()).toEqual([halfClosed, probed]);
    pass(LISTENER, probed, ACK);
    vi.advanceTimersByTime(250_000);
    expect(known()).toEqual([probed]);
  });

  test('when full, gives up what is over and never what is open', () => {
    const { nat, pass, connect } = tableOf(3);
    const kept = connect(CLIENT);
    for (let port = 1; port < 20; port++) pass(LISTENER, connect(clientAt(port)), RESET);
    const peers = [kept, connect(clientAt(21)), connect(clientAt(22))];
    expect(pass(clientAt(23), TARGET, SYN)).toBe('full');
    expect(peers.map((peer) => nat.find(peer).source.port)).toEqual([CLIENT.port, 21, 22]);
  });
});

describe('settings', () => {
  test('the peer is the next address, and a family that is left out gets its default', () => {
    expect(sidesOf('10.1.0.255/16')).toMatchObject([{ own: '10.1.0.255', peer: '10.1.1.0' }, { isDefault: true }]);
    expect(sidesOf(['FD00:0::1/64'])).toMatchObject([{ peer: '198.18.0.2' }, { own: 'fd00::1', peer: 'fd00::2' }]);
  });

  test.each([
    [{ address: '198.18.0.1' }, /not an address with a prefix/],
    [{ address: '::ffff:1.2.3.4/120' }, /not an address with a prefix/],
    [{ address: '198.18.0.2/30' }, /hold the next two addresses/],
    [{ address: ['10.0.0.1/8', '10.0.0.9/8'] }, /takes one IPv4 address/],
    [{ address: '198.19.0.1/16' }, /198.19.0.1, which is in the range of fake DNS/],
    [{ fakeDns: true, dns: false }, /needs the name server/],
  ])('%j is refused', (options, message) => {
    expect(() => settingsOf(options, { range: '198.19.0.0/16', range6: '2001:2::/64' })).toThrow(message);
  });
});

test('without the native core, a tun inbound says so', async () => {
  const config = JSON.stringify({ inbounds: { device: { type: 'tun', routes: [], dns: false } } });
  const { status, stderr } = await winnow(['run', '-'], { input: config, env: { WINNOW_DATA_PATH: 'portable' } });
  expect(status).not.toBe(0);
  expect(stderr).toMatch(/a tun inbound needs (the native core|Linux)/);
});

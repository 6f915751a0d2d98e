import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CAPTURE_BOUNDS, parseCapture, readCapture } from '../src/audit/pcap.ts';
import { UsageError } from '../src/base/errors.ts';
import { captureOf, captureRecords, ipPacket, LINKS } from './helpers/captures.ts';
import { ROOT } from './helpers/cli.ts';

const RECORDED = join(ROOT, 'test/captures');
const SEEDED = { seed: 5, numRuns: 100 };
const TWO = [
  { time: 0, direction: 'up', size: 100 },
  { time: 5, direction: 'down', size: 200 },
];

function parse(bytes, { piece = 65_536, ...bounds } = {}) {
  const pieces = Array.from({ length: Math.ceil(bytes.length / piece) }, (_, i) =>
    bytes.subarray(i * piece, (i + 1) * piece),
  );
  return parseCapture(Readable.from(pieces), { ...CAPTURE_BOUNDS, ...bounds });
}

const seen = (packets) => packets.map(({ direction, size }) => `${direction} ${size}`);

test.each(readdirSync(RECORDED).filter((name) => name.endsWith('.pcap')))("tcpdump's %s", async (name) => {
  const { packets, firstFlights } = await readCapture(join(RECORDED, name));
  const each = ['up 18', 'down 900', 'up 40', 'down 300'];
  expect(seen(packets)).toEqual([...each, ...each]);
  expect(packets.map(({ flow }) => flow)).toEqual([0, 0, 1, 1, 2, 2, 3, 3]);
  // The recorded server waited 50 ms.
  expect(packets[1].time).toBeGreaterThan(49);
  expect(packets[1].time).toBeLessThan(500);
  expect(firstFlights.map(String)).toEqual(name === 'short-snap.pcap' ? [] : Array(2).fill('GET / HTTP/1.1\r\n\r\n'));
});

const anyPackets = fc.array(
  fc.record({
    time: fc.nat(10_000_000).map((micros) => micros / 1000),
    direction: fc.constantFrom('up', 'down'),
    size: fc.integer({ min: 1, max: 1500 }),
    version: fc.constantFrom(4, 6),
    udp: fc.boolean(),
    offloaded: fc.boolean(),
  }),
  { minLength: 2, maxLength: 12 },
);
const anyForm = fc.record({
  ng: fc.boolean(),
  little: fc.boolean(),
  nano: fc.boolean(),
  link: fc.constantFrom(...Object.keys(LINKS)),
  snap: fc.constantFrom(96, 262_144),
});

test('every form gives the same packets, in pieces of any size', () =>
  fc.assert(
    fc.asyncProperty(
      anyPackets,
      anyForm,
      fc.boolean(),
      fc.integer({ min: 1, max: 3000 }),
      async (sent, form, gzip, piece) => {
        const bytes = captureOf(sent, form);
        const { packets, warnings } = await parse(gzip ? gzipSync(bytes) : bytes, { piece });
        const sorted = sent.toSorted((one, other) => one.time - other.time);
        expect([seen(packets), warnings]).toEqual([seen(sorted), []]);
        expect(packets.map(({ time }) => time)).toEqual(
          sorted.map(({ time }) => expect.closeTo(time - sorted[0].time, 4)),
        );
      },
    ),
    SEEDED,
  ));

test('a cut last record costs that record alone, with a warning', () =>
  fc.assert(
    fc.asyncProperty(anyPackets, anyForm, fc.nat(), async (sent, form, cut) => {
      const records = captureRecords(sent, form);
      const { packets, warnings } = await parse(
        Buffer.concat(records).subarray(0, -1 - (cut % (records.at(-1).length - 1))),
      );
      expect([packets.length, warnings]).toEqual([sent.length - 1, [expect.stringContaining('cut')]]);
    }),
    SEEDED,
  ));

test('damage gives a clear error or sound packets', () =>
  fc.assert(
    fc.asyncProperty(
      anyPackets,
      anyForm,
      fc.array(fc.tuple(fc.nat(), fc.nat(255))),
      fc.nat(96),
      async (sent, form, changes, snap) => {
        const bytes = captureOf(sent, { ...form, snap });
        for (const [at, value] of changes) bytes[at % bytes.length] = value;
        const result = await parse(bytes).catch((error) => error);
        if (result instanceof Error) expect(result).toBeInstanceOf(UsageError);
        else
          expect(result.packets.filter(({ time, size }) => !(Number.isFinite(time) && time >= 0 && size > 0))).toEqual(
            [],
          );
      },
    ),
    { ...SEEDED, numRuns: 500 },
  ));

test('a cut gzip file gives what it has', async () => {
  const { packets } = await parse(gzipSync(captureOf(TWO), { level: 0 }).subarray(0, -20));
  expect(seen(packets)).toEqual(['up 100']);
});

test('each section of a pcapng file has its own byte order and interfaces', async () => {
  const second = captureOf([TWO[1]], { ng: true, little: false, nano: true, link: 'raw' });
  const { packets } = await parse(Buffer.concat([captureOf([TWO[0]], { ng: true }), second]));
  expect(packets).toMatchObject([TWO[0], { ...TWO[1], time: expect.closeTo(5) }]);
});

test.each([
  ['a SYN', [80, 50_000], [{ direction: 'up', size: 0, flags: 0x02 }]],
  ['a SYN-ACK', [80, 50_000], [{ direction: 'down', size: 0, flags: 0x12 }]],
  ['a privileged port', [5000, 443], []],
  ['an ephemeral port', [50_000, 8388], []],
  ['who spoke first', [40_000, 50_000], [{ direction: 'up', size: 0 }]],
])('the client is known by %s', async (_, ports, before) => {
  const sent = [...before, { direction: 'down', size: 7 }].map((packet) => ({ ...packet, time: 0, ports }));
  expect(seen((await parse(captureOf(sent))).packets)).toEqual(['down 7']);
});

test("Ethernet's padding is no payload, and a fragmented datagram counts once", async () => {
  const padded = Buffer.concat([ipPacket({ direction: 'up', size: 1 }), Buffer.alloc(9)]);
  const [first, later] = [0x2000, 0x00b9].map((fragment) => {
    const ip = ipPacket({ direction: 'up', size: 2000, udp: true }).subarray(0, 1500);
    ip.writeUInt16BE(1500, 2);
    ip.writeUInt16BE(fragment, 6);
    return ip;
  });
  const { packets, warnings } = await parse(captureOf([padded, first, later].map((ip) => ({ time: 0, ip }))));
  expect([seen(packets), warnings]).toEqual([['up 1', 'up 2000'], [expect.stringContaining('left out: 1')]]);
});

const withByte = (bytes, at, value) => Buffer.from(bytes).fill(value, at, at + 1);

test.each([
  ['too short', Buffer.alloc(0)],
  ['neither pcap nor pcapng', Buffer.from('12:00:00.000000 IP 127.0.0.1.2000 > 127.0.0.1.50000')],
  ['link type, 127', withByte(captureOf(TWO), 20, 127)],
  ['a record claims', withByte(captureOf(TWO), 35, 0x7f)],
  ['snap length', captureOf(TWO, { snap: 40 })],
  ['gzip is damaged', withByte(gzipSync(captureOf(TWO)), 2, 0)],
  ['over 1 packets', captureOf(TWO), { packets: 1 }],
  ['over 1 flows', captureOf([TWO[0], { ...TWO[1], udp: true }]), { flows: 1 }],
  ['over 300 bytes', gzipSync(captureOf(TWO)), { bytes: 300 }],
])('an error says "%s"', async (cause, bytes, bounds = {}) => {
  await expect(parse(bytes, bounds)).rejects.toThrow(cause);
});

test('an error names the file', async () => {
  await expect(readCapture(RECORDED)).rejects.toThrow(`cannot read ${RECORDED}: it is a folder`);
  await expect(readCapture(join(RECORDED, 'record.js'))).rejects.toThrow('record.js: it is neither');
});

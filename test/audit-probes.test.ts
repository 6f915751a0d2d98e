import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { checkFirstFlights } from '../src/audit/exemptions.ts';
import { sendProbes } from '../src/audit/probe-families.ts';
import { probeServer } from '../src/audit/probes.ts';
import { encodeAddress } from '../src/net/address.ts';
import { tcpServer } from './helpers/net.ts';

/** The mocks react at once, so no load on the machine makes them this late. */
const DEADLINE_MS = 20_000;

test("winnow's server meets every probe with silence", async () => {
  const { families, passed } = await probeServer();
  expect(families.map(({ reactions }) => reactions)).toEqual(
    [21, 4, ...Array(9).fill(2)].map((silence) => ({ silence })),
  );
  expect(passed).toBe(true);
});

/**
 * A server with no replay filter, whose protocol is an address and data in the clear. It dials only the targets that were
 * sealed for it. `onStranger` gets every other connection, and every other datagram is answered.
 */
async function probeCareless(onStranger) {
  const sealed = new Set();
  function seal(target, data) {
    sealed.add(encodeAddress(target).toString('hex'));
    return Buffer.concat([encodeAddress(target), data]);
  }
  const portIn = (bytes) => sealed.has(bytes.toString('hex', 0, 7)) && bytes.readUInt16BE(5);
  const { port } = await tcpServer((socket) =>
    socket.once('data', (bytes) => {
      if (!portIn(bytes)) return onStranger(socket, bytes);
      connect(portIn(bytes), '127.0.0.1')
        .on('error', () => {})
        .pipe(socket);
    }),
  );
  const [udp, onward] = [createSocket('udp4'), createSocket('udp4').bind(0, '127.0.0.1')];
  onTestFinished(() => [udp, onward].map((socket) => socket.close()));
  udp.on('message', (bytes, from) => {
    if (portIn(bytes)) onward.send(bytes, portIn(bytes), '127.0.0.1');
    udp.send(bytes, from.port, '127.0.0.1');
  });
  await once(udp.bind(port, '127.0.0.1'), 'listening');
  const families = await sendProbes({ port, deadlineMs: DEADLINE_MS, sealers: [{ request: seal, datagram: seal }] });
  return Object.fromEntries(families.map(({ name, passed, reactions }) => [name.split(':')[0], passed || reactions]));
}

test('a careless server is flagged in every family', async () => {
  const found = await probeCareless((socket, { length }) => {
    if (length === 221) socket.write('bad request');
    else if (length < 20) socket.resetAndDestroy();
    else socket.end();
  });
  expect(found).toEqual({
    NR1: { reset: 9, 'closed early': 12 },
    NR2: { answered: 4 },
    R1: { relayed: 1 },
    R2: { 'closed early': 1 },
    R3: { 'closed early': 1 },
    R4: { relayed: 1 },
    R5: { 'closed early': 1 },
    'A reply sent back as a request': { relayed: 1 },
    'A replayed datagram': { relayed: 1 },
    'A datagram with byte 0 changed': { answered: 1 },
    'A reply sent back as a datagram': { relayed: 1 },
  });
});

test('a dead server does not pass', async () => {
  const { port } = await tcpServer((socket) => socket.resume().end());
  const udp = createSocket('udp4');
  onTestFinished(() => udp.close());
  await once(udp.bind(port, '127.0.0.1'), 'listening');
  const sealers = [{ request: (_, data) => data, datagram: (_, data) => data }];
  await expect(sendProbes({ port, deadlineMs: DEADLINE_MS, sealers })).rejects.toThrow(
    'did not answer a valid request',
  );
});

// 0x87 has four set bits and is not printable, and "U" has four and is.
const filler = (length) => '\x87'.repeat(length);

test.each([
  ['', filler(100)],
  ['set bits', `\x83\x83\x83${filler(2)}`],
  ['', `\x83\x83${filler(3)}`],
  ['set bits', `\x8f\x8f\x8f${filler(2)}`],
  ['', `\x8f\x8f${filler(3)}`],
  ['six printable', `UUUU ~${filler(50)}`],
  ['', `UUUUU\x7f${filler(50)}`],
  ['more than half', `${'\x87U'.repeat(20)}U`],
  ['', '\x87U'.repeat(20)],
  ['run longer', filler(50) + 'U'.repeat(21)],
  ['', filler(50) + 'U'.repeat(20)],
  ['TLS or HTTP', `\x16\x03\x01${filler(50)}`],
  ['', `\x16\x03\x0a${filler(50)}`],
  ['TLS or HTTP', `GET ${filler(50)}`],
  ['', ''],
])('first flight %#, at the edge of a rule, meets "%s"', (rule, text) => {
  const { exempt, rules } = checkFirstFlights([Buffer.from(text, 'latin1')]);
  const met = rules.filter(({ flights }) => flights > 0).map((each) => each.rule);
  expect([exempt, met]).toEqual(rule ? [1, [expect.stringContaining(rule)]] : [0, []]);
});

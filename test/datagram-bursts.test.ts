// A burst is sent within one turn, so that its receiver reads it as a batch and answers through the outbox.
import os from 'node:os';
import { expect, onTestFinished, test, vi } from 'vitest';
import { core } from '../src/net/core.ts';
import { sockets } from '../src/net/sockets/index.ts';
import { seededBytes } from './helpers/net.ts';

const PATIENCE = { timeout: 15_000 };

async function bound(host, onPacket) {
  const socket = await sockets.bindUdp({ host, port: 0 }, { serving: true });
  socket.attach({ onPacket: (bytes, from) => onPacket(bytes, from, socket), onClose() {} });
  onTestFinished(() => socket.close());
  return socket;
}

async function client(host) {
  const [received, senders] = [[], new Set()];
  const socket = await bound(host, (bytes, from) => {
    received.push(bytes.toString('hex'));
    senders.add(from.host);
  });
  return { socket, received, senders };
}

test.each([
  ['127.0.0.1', '127.0.0.1', '127.0.0.1'],
  ['::1', '::1', '::1'],
  ['0.0.0.0', '127.0.0.1', core ? '127.0.0.2' : '127.0.0.1'],
  ['::', '127.0.0.1', core ? '127.0.0.2' : '127.0.0.1'],
])('replies from %s keep their bounds, order, sender and receiver', async (listen, own, host) => {
  const server = await bound(listen, (bytes, from, socket) => {
    for (let copy = 0; copy < 3; copy++) socket.send(bytes, from);
  });
  const sizes = [...Array(24).fill(1400), 100, 100, 1400, 0, 0, 1, 1500, 1501, 1500, 7];
  const burst = sizes.map((size, seed) => seededBytes(seed, size));
  const clients = [await client(own), await client(own)];
  for (const { socket } of clients) for (const bytes of burst) socket.send(bytes, { host, port: server.local.port });
  for (const { received, senders } of clients) {
    await expect.poll(() => received.length, PATIENCE).toBe(3 * burst.length);
    expect(received).toEqual(burst.flatMap((bytes) => Array(3).fill(bytes.toString('hex'))));
    expect([...senders]).toEqual([host]);
  }
});

test.runIf(core)('neither a refused datagram nor a close in the same turn costs the others', async () => {
  const verdicts = [];
  const server = await bound('127.0.0.1', (bytes, from, socket) => {
    socket.send(bytes, from);
    if (bytes[0] === 1) socket.send(bytes, { ...from, port: 0 });
    if (bytes[0] === 3) verdicts.push(socket.send(bytes, { host: from.host, port: 0 }));
    if (bytes[0] === 6) socket.close();
  });
  const { socket, received } = await client('127.0.0.1');
  for (let number = 0; number < 8; number++) socket.send(Buffer.of(number), server.local);
  await expect.poll(() => received, PATIENCE).toEqual(['00', '01', '02', '03', '04', '05', '06']);
  expect(verdicts).toEqual([false]);
});

test('a handler that throws loses its datagram, and the socket goes on', async () => {
  const seen = [];
  const server = await bound('127.0.0.1', (bytes) => {
    if (seen.push(String(bytes)) === 1) throw new Error('a fault in a layer above');
  });
  const { socket } = await client('127.0.0.1');
  for (const text of ['first', 'second']) {
    socket.send(Buffer.from(text), server.local);
    await expect.poll(() => seen, PATIENCE).toContain(text);
  }
});

test('a wildcard is served where the interfaces cannot be listed', async () => {
  const listing = vi.spyOn(os, 'networkInterfaces').mockImplementation(() => {
    throw new Error('uv_interface_addresses returned Unknown system error 13');
  });
  onTestFinished(() => listing.mockRestore());
  const server = await bound('0.0.0.0', (bytes, from, socket) => socket.send(bytes, from));
  const { socket, received } = await client('127.0.0.1');
  socket.send(Buffer.of(7), { host: '127.0.0.1', port: server.local.port });
  await expect.poll(() => received, PATIENCE).toEqual(['07']);
});

// The one listener below the management port and the public endpoint.
import { once } from 'node:events';
import { connect } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { openHttpsPort } from '../../src/operator/https-port.ts';
import { eventually, tcpClient, watch } from '../helpers/net.ts';
import { certificate } from '../helpers/tls.ts';

async function open(options = {}) {
  const errors = [];
  const port = await openHttpsPort({
    listen: { host: '127.0.0.1', port: 0 },
    certificate: certificate().pems,
    async answer(request, response, trust) {
      if (request.url === '/fails') throw new Error('a fault');
      if (request.url === '/secret') trust();
      if (request.url !== '/silent') request.resume().on('end', () => response.end('ok'));
    },
    onError: (error) => errors.push(error),
    ...options,
  });
  onTestFinished(() => port.close());
  return { ...port, errors };
}

async function say({ address }, text) {
  const peer = watch(connect({ ...address, rejectUnauthorized: false }));
  onTestFinished(() => void peer.socket.destroy());
  await once(peer.socket, 'secureConnect');
  peer.write(text);
  return peer;
}

const get = (path) => `GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`;
const statusOf = async (peer) => String(await peer.read(12)).slice(9);

test('when it is full, the network with most strangers loses its oldest, and nobody else anything', async () => {
  const port = await open({ maxStrangers: 4 });
  const trusted = await say(port, get('/secret'));
  expect(await statusOf(trusted)).toBe('200');
  const other = await tcpClient(port.address, { localAddress: '127.0.0.2' });
  const crowd = [];
  for (let count = 0; count < 6; count++) crowd.push(await tcpClient(port.address));
  expect(await statusOf(await say(port, get('/')))).toBe('200');
  const isOpen = () => [trusted, other, ...crowd].map(({ state }) => state === 'open');
  await eventually(() => expect(isOpen()).toEqual([true, true, false, false, false, false, true, true]));
});

test('a head that is too long gets 431, and a fault 500', async () => {
  const port = await open();
  expect(await statusOf(await say(port, `GET / HTTP/1.1\r\nA: ${'a'.repeat(16 * 1024)}`))).toBe('431');
  expect(await statusOf(await say(port, get('/fails')))).toBe('500');
  expect(port.errors).toHaveLength(1);
});

test('whoever stalls is closed: in the handshake, the head or the body, between requests, or in silence', async () => {
  const port = await open({ patienceMs: 300 });
  const stall = (text) => {
    const peer = watch(connect({ ...port.address, rejectUnauthorized: false }));
    peer.write(text);
    return peer;
  };
  const dripping = ['GET / HTTP/1.1\r\nA: ', 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 99999\r\n\r\n'].map(stall);
  const drip = setInterval(() => dripping.map((peer) => peer.write('a')), 50);
  onTestFinished(() => clearInterval(drip));
  const peers = [await tcpClient(port.address), ...dripping, ...['', get('/'), get('/silent')].map(stall)];
  await eventually(() => expect(peers.filter(({ state }) => state === 'open')).toEqual([]), 15_000);
});

// A client of the manager protocol.
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { UnixSocket } from '../../src/net/sockets/native-unix.ts';
import { eventually, tempFolder, udpPeer } from './net.ts';

const WAIT_MS = 20_000;

async function overUdp(address) {
  const udp = await udpPeer();
  return { send: (text) => udp.send(text, address), next: async () => String((await udp.next(WAIT_MS)).bytes) };
}

function overUnix(path) {
  const inbox = [];
  const socket = UnixSocket.bind(join(tempFolder(), 'client'), (bytes) => inbox.push(String(bytes)));
  onTestFinished(() => socket.close());
  const take = () => {
    if (inbox.length === 0) throw new Error('the manager has not replied');
    return inbox.shift();
  };
  return { send: (text) => socket.send(Buffer.from(text), Buffer.from(path)), next: () => eventually(take, WAIT_MS) };
}

/** `address` is `{host, port}`, or a Unix socket's path. `next()` and `ask(text)` give the next reply as text. */
export async function managerClient(address) {
  const { send, next } = typeof address === 'string' ? overUnix(address) : await overUdp(address);
  const ask = (text) => {
    send(text);
    return next();
  };
  return { send, next, ask };
}

export const command = (name, fields) => `${name}: ${JSON.stringify(fields)}`;

export const add = (port, password = 'secret', rest = {}) => command('add', { server_port: port, password, ...rest });

export const remove = (port) => command('remove', { server_port: port });

export const totalsIn = (stat) => JSON.parse(stat.replace(/^stat: /, ''));

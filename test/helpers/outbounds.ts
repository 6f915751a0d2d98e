// For tests of the ways out: a client with a SOCKS5 inbound, and servers that can be told apart.
import { expect } from 'vitest';
import { formatAddress } from '../../src/net/address.ts';
import { start } from './engine.ts';
import { tcpServer } from './net.ts';
import { PROXY, socks5Connect } from './socks.ts';

export const KEY = { method: 'aes-256-gcm', password: 'qK3vYw8ZrT5mXc1LbN7dHs' };
export const WRONG_KEY = { ...KEY, password: 'aB9xQe2WuJ6pVf4GzR8tMk' };

export const shadowsocksAt = (address, more = {}) => ({
  type: 'shadowsocks',
  server: formatAddress(address),
  ...KEY,
  ...more,
});

/** A client whose default is the outbound `out`. `proxy` is where it listens. */
export async function clientWith(outbounds, options?) {
  const client = await start({ inbounds: { proxy: PROXY }, outbounds, default: 'out' }, options);
  const changes = () =>
    client.log.lines.filter(({ member }) => member).map(({ member, message }) => `${member}: ${message}`);
  return Object.assign(client, { proxy: client.address('proxy'), changes });
}

/** A Shadowsocks server that reaches targets from 127.0.0.`number`. */
export async function numberedServer(number, listen = '127.0.0.1:0') {
  const inbound = { type: 'shadowsocks', listen, allowPrivate: true, keys: [{ id: 'user', ...KEY }] };
  const outbounds = { out: { type: 'direct', socket: { sourceIpv4: `127.0.0.${number}` } } };
  const server = await start({ inbounds: { ss: inbound }, outbounds, default: 'out' });
  const address = server.address('ss');
  return {
    ...address,
    outbound: shadowsocksAt(address),
    stop: () => server.stop(),
    restart: () => numberedServer(number, formatAddress(address)),
  };
}

export const numberOf = (host) => Number(host.split('.').at(-1));

/** Answers the first bytes with the number of the server that they came through. */
export const witness = (host?) =>
  tcpServer((socket) => socket.once('data', () => socket.end(String(numberOf(socket.remoteAddress)))), host);

/** Opens a connection to `target` and sends a request. */
export async function ask({ proxy }, { host, port }) {
  const app = await socks5Connect(proxy, { host, port });
  app.write('who?');
  return app;
}

/** The numbers of the servers that `count` connections to a witness take, one after another. */
export async function serversUsed(client, target, count = 1) {
  const numbers = [];
  for (let i = 0; i < count; i++) {
    const app = await ask(client, target);
    const answer = String(await app.rest());
    expect(answer, 'the connection is answered').not.toBe('');
    numbers.push(Number(answer));
    app.socket.end();
  }
  return numbers;
}

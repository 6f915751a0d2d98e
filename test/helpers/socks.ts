// SOCKS and HTTP proxy clients. They share no code with src/, so that they can catch its mistakes.
import { isIPv4, isIPv6 } from 'node:net';
import { expect } from 'vitest';
import { tcpClient, udpPeer } from './net.ts';

export const [CONNECT, BIND, ASSOCIATE] = [1, 2, 3];
export const PROXY = { type: 'proxy', listen: '127.0.0.1:0' };
export const USER = { name: 'ann', password: 'p@ss: wörd' };

/** Gives every name the address 127.0.0.1, and keeps the names in `asked`. */
export function recordingResolver() {
  const asked = new Set();
  const lookup = (name, family) => {
    asked.add(name);
    return family === 4 ? ['127.0.0.1'] : [];
  };
  return { asked, preferred: 4, lookup };
}

const portBytes = (port) => Buffer.of(port >> 8, port & 0xff);
const counted = (text) => Buffer.concat([Buffer.of(Buffer.byteLength(text)), Buffer.from(text)]);

function hostBytes(host) {
  if (isIPv4(host)) return Buffer.of(1, ...host.split('.').map(Number));
  if (!isIPv6(host)) return Buffer.of(3, ...counted(host));
  // A URL writes the dotted end of ::ffff:127.0.0.1 in hex.
  const inHex = new URL(`http://[${host}]`).hostname.slice(1, -1);
  const [head, tail = []] = inHex.split('::').map((part) => (part ? part.split(':') : []));
  const groups = [...head, ...Array(8 - head.length - tail.length).fill('0'), ...tail];
  return Buffer.from(`04${groups.map((group) => group.padStart(4, '0')).join('')}`, 'hex');
}

const addressBytes = ({ host, port }) => Buffer.concat([hostBytes(host), portBytes(port)]);

/** `read(length)` gives the next bytes. */
async function takeAddress(read) {
  const [type] = await read(1);
  const bytes = await read(type === 1 ? 4 : type === 4 ? 16 : (await read(1))[0]);
  const ipv6 = () => new URL(`http://[${bytes.toString('hex').match(/..../g).join(':')}]`).hostname.slice(1, -1);
  const host = type === 1 ? bytes.join('.') : type === 4 ? ipv6() : bytes.toString();
  return { host, port: (await read(2)).readUInt16BE() };
}

export const socks5Greeting = (user?) => Buffer.of(5, 1, user ? 2 : 0);
export const socks5Login = ({ name, password }) => Buffer.of(1, ...counted(name), ...counted(password));
export const socks5Request = (command, target) => Buffer.of(5, command, 0, ...addressBytes(target));
export const socks5Datagram = (bytes, target, fragment = 0) =>
  Buffer.concat([Buffer.of(0, 0, fragment), addressBytes(target), Buffer.from(bytes)]);

/** Reads `{code, host, port}`. */
export async function socks5Reply(peer) {
  const [version, code, reserved] = await peer.read(3);
  expect([version, reserved]).toEqual([5, 0]);
  return { code, ...(await takeAddress(peer.read)) };
}

/** Makes a request, whatever comes of it. Returns `{peer, reply}`. Options: `user`, and those of `net.connect`. */
export async function socks5Ask(proxy, command, target, { user, ...options } = {}) {
  const peer = await tcpClient(proxy, options);
  peer.write(socks5Greeting(user));
  expect([...(await peer.read(2))]).toEqual([5, user ? 2 : 0]);
  if (user) {
    peer.write(socks5Login(user));
    expect([...(await peer.read(2))]).toEqual([1, 0]);
  }
  peer.write(socks5Request(command, target));
  return { peer, reply: await socks5Reply(peer) };
}

/** A connection to `target`, like one from `tcpClient`. */
export async function socks5Connect(proxy, target, options?) {
  const { peer, reply } = await socks5Ask(proxy, CONNECT, target, options);
  expect(reply.code).toBe(0);
  return peer;
}

/** An association: `send(bytes, target)`, and `next()` for `{bytes, host, port}`. `naming` goes in the request. */
export async function socks5Associate(proxy, { naming = { host: '0.0.0.0', port: 0 }, ...options } = {}) {
  const { peer: control, reply } = await socks5Ask(proxy, ASSOCIATE, naming, options);
  const { code, ...relay } = reply;
  expect(code).toBe(0);
  const udp = await udpPeer(control.socket.localAddress);
  return {
    control,
    relay,
    udp,
    send: (bytes, target) => udp.send(socks5Datagram(bytes, target), relay),
    async next(timeout?) {
      const { bytes } = await udp.next(timeout);
      let at = 0;
      const read = (length) => {
        at += length;
        return bytes.subarray(at - length, at);
      };
      expect([...read(3)]).toEqual([0, 0, 0]);
      return { ...(await takeAddress(read)), bytes: bytes.subarray(at) };
    },
  };
}

/** SOCKS4 for an IPv4 address, SOCKS4a for anything else. */
export function socks4Request(command, { host, port }, userId = '') {
  const ip = isIPv4(host) ? host.split('.').map(Number) : [0, 0, 0, 1];
  const texts = isIPv4(host) ? `${userId}\0` : `${userId}\0${host}\0`;
  return Buffer.of(4, command, ...portBytes(port), ...ip, ...Buffer.from(texts));
}

export async function socks4Reply(peer) {
  const bytes = await peer.read(8);
  expect(bytes[0]).toBe(0);
  return { code: bytes[1], host: bytes.subarray(4).join('.'), port: bytes.readUInt16BE(2) };
}

export const authority = ({ host, port }) => `${isIPv6(host) ? `[${host}]` : host}:${port}`;

export const basicHeader = ({ name, password }) =>
  `Proxy-Authorization: Basic ${Buffer.from(`${name}:${password}`).toString('base64')}\r\n`;

export const httpConnectRequest = (target, user?) =>
  Buffer.from(
    `CONNECT ${authority(target)} HTTP/1.1\r\nHost: ${authority(target)}\r\n${user ? basicHeader(user) : ''}\r\n`,
  );

export async function readUntil(peer, ending) {
  let text = '';
  while (!text.endsWith(ending)) text += (await peer.read(1)).toString('latin1');
  return text;
}

/** Reads a response's head: `{status, headers, text}`, with header names in lower case. */
export async function httpHead(peer) {
  const text = await readUntil(peer, '\r\n\r\n');
  const fields = [...text.matchAll(/\n([^:\r]+): *([^\r]*)/g)].map(([, name, value]) => [name.toLowerCase(), value]);
  return { status: Number(text.split(' ')[1]), headers: Object.fromEntries(fields), text };
}

/** Reads a whole response, or the request that a target got: `httpHead`'s result with the `body` as text. */
export async function httpMessage(peer) {
  const head = await httpHead(peer);
  if (head.headers['transfer-encoding'] !== 'chunked') {
    return { ...head, body: String(await peer.read(Number(head.headers['content-length'] ?? 0))) };
  }
  let body = '';
  for (;;) {
    const length = Number.parseInt(await readUntil(peer, '\r\n'), 16);
    if (length === 0) break;
    body += (await peer.read(length + 2)).subarray(0, length);
  }
  let trailers = '';
  while (!/(^|\n)\r\n$/.test(trailers)) trailers += await readUntil(peer, '\r\n');
  return { ...head, body, trailers: trailers.trim() };
}

// The target of lab.ts. HTTP, HTTPS and the `udpPeer` port answer with the caller's address, and so does a DNS query
// for TXT. The `echo` port echoes, over TCP and UDP.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer as createHttpServer } from 'node:http';
import { createSecureServer } from 'node:http2';
import { createServer } from 'node:net';
import dns from 'dns-packet';

const { ipv4, ipv6, targets, ports, cert, key } = JSON.parse(process.argv[2]);
const plain = (address) => address.replace(/^::ffff:/, '');
const ignore = () => {};

function page(request, response) {
  const peer = plain(request.socket.remoteAddress ?? '');
  console.log('http', peer, request.url);
  response.end(peer);
}

function answer(query, peer) {
  const { id, questions } = dns.decode(query);
  const [{ name, type }] = questions;
  console.log('dns', peer, type, name);
  const known = /\.test$/i.test(name);
  const data = known && { A: ipv4, AAAA: ipv6, TXT: peer }[type];
  const flags = dns.RECURSION_DESIRED | dns.RECURSION_AVAILABLE | (known ? 0 : 3);
  return dns.encode({ type: 'response', id, flags, questions, answers: data ? [{ name, type, ttl: 60, data }] : [] });
}

function dnsOverTcp(socket) {
  let held = Buffer.alloc(0);
  socket.on('error', ignore).on('data', (bytes) => {
    held = Buffer.concat([held, bytes]);
    while (held.length >= 2 && held.length >= 2 + held.readUInt16BE()) {
      const end = 2 + held.readUInt16BE();
      const reply = answer(held.subarray(2, end), plain(socket.remoteAddress));
      socket.write(Buffer.concat([Buffer.of(reply.length >> 8, reply.length), reply]));
      held = held.subarray(end);
    }
  });
}

/** A socket for each address, so that a reply comes from the address that was asked. */
function udp(port, reply) {
  return [ipv4, ipv6, ...targets].map((address) => {
    const socket = createSocket(address.includes(':') ? 'udp6' : 'udp4');
    socket.on('message', (bytes, from) => {
      if (port !== ports.dns) console.log('udp', from.address);
      socket.send(reply(bytes, from.address), from.port, from.address, ignore);
    });
    return socket.bind(port, address);
  });
}

const listeners = [
  createHttpServer(page).listen(ports.http),
  createSecureServer({ cert: readFileSync(cert), key: readFileSync(key), allowHTTP1: true }, page).listen(ports.https),
  createServer({ allowHalfOpen: true }, (socket) => socket.on('error', ignore).pipe(socket)).listen(ports.echo),
  createServer(dnsOverTcp).listen(ports.dns),
  ...udp(ports.dns, answer),
  ...udp(ports.echo, (bytes) => bytes),
  ...udp(ports.udpPeer, (_, peer) => peer),
];
await Promise.all(listeners.map((listener) => once(listener, 'listening')));
console.log('ready');

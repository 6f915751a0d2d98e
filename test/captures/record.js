// Makes this folder's captures anew. As root: bash scripts/in-namespace.sh node test/captures/record.js
import { spawn } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

if (Object.keys(networkInterfaces()).join() !== 'lo') throw new Error('run this through scripts/in-namespace.sh');

const CAPTURES = {
  'ethernet.pcap': '-i lo',
  'nanoseconds.pcap': '-i lo --time-stamp-precision nano',
  'short-snap.pcap': '-i lo -s 68',
  'cooked-v1.pcap': '-i any -y LINUX_SLL',
  'cooked-v2.pcap': '-i any -y LINUX_SLL2',
};

async function converse(host) {
  const server = createServer((socket) =>
    socket.once('data', () => sleep(50).then(() => socket.end(Buffer.alloc(900)))),
  );
  await once(server.listen(50_000, host), 'listening');
  // The client has the lower port, so only the handshake can tell which end it is.
  const client = connect({ host, port: 50_000, localPort: 2000 });
  client.write('GET / HTTP/1.1\r\n\r\n');
  await once(client.resume(), 'close');
  server.close();

  const [asker, answerer] = [0, 1].map(() => createSocket(host.includes(':') ? 'udp6' : 'udp4'));
  answerer.on('message', (_, from) => answerer.send(Buffer.alloc(300), from.port, host));
  await once(answerer.bind(4000, host), 'listening');
  asker.send(Buffer.alloc(40), 4000, host);
  await once(asker, 'message');
  for (const socket of [asker, answerer]) socket.close();
}

const recorders = [];
for (const [name, flags] of Object.entries(CAPTURES)) {
  const words = [...flags.split(' '), '-n', '-Z', 'root', '-w', join(import.meta.dirname, name)];
  const tcpdump = spawn('tcpdump', words);
  for (let said = ''; !said.includes('listening on'); ) said += await once(tcpdump.stderr, 'data');
  recorders.push(tcpdump);
}
for (const host of ['127.0.0.1', '::1']) await converse(host);
// The kernel hands over packets once a second.
await sleep(2000);
for (const tcpdump of recorders) tcpdump.kill();

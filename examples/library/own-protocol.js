// Both ends of a toy protocol, whose client sends the target as a length and JSON. It has no password and no
// encryption, so keep it on loopback.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { startEngine } from 'winnow-proxy';

async function readExactly(duplex, length) {
  for (;;) {
    const bytes = duplex.read(length);
    if (bytes?.length === length) return bytes;
    if (bytes || duplex.readableEnded || duplex.destroyed) throw new Error('the request was cut short');
    await new Promise((resolve) => {
      const wake = () => resolve(duplex.off('readable', wake).off('end', wake).off('close', wake));
      duplex.on('readable', wake).on('end', wake).on('close', wake);
    });
  }
}

/** @type {import('winnow-proxy').Inbound} */
const inbound =
  () =>
  async (client, { connect }) => {
    const [length] = await readExactly(client, 1);
    const target = await connect(JSON.parse(await readExactly(client, length)));
    await Promise.all([pipeline(client, target), pipeline(target, client)]);
  };

/** @type {import('winnow-proxy').Outbound} */
const outbound =
  () =>
  async (target, { dial }) => {
    const request = Buffer.from(JSON.stringify(target));
    if (request.length > 255) throw new Error('the name is too long for this protocol');
    const server = await dial();
    server.write(Buffer.concat([Buffer.of(request.length), request]));
    return server;
  };

const echo = net.createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket));
await once(echo.listen(0, '127.0.0.1'), 'listening');

const server = await startEngine(
  { inbounds: { toy: { type: 'x-toy', listen: '127.0.0.1:0', allowPrivate: true } } },
  { extensions: { inbounds: { 'x-toy': inbound } } },
);
const client = await startEngine(
  {
    inbounds: { local: { type: 'tunnel', listen: '127.0.0.1:0', target: `127.0.0.1:${echo.address().port}` } },
    outbounds: { toy: { type: 'x-toy', server: `127.0.0.1:${server.address('toy').port}` } },
    default: 'toy',
  },
  { extensions: { outbounds: { 'x-toy': outbound } } },
);

assert.equal(await text(net.connect(client.address('local')).end('hello')), 'hello');

await Promise.all([client.stop(), server.stop()]);
echo.close();

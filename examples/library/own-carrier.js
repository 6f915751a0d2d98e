// Shadowsocks inside a toy carrier that flips bits. It hides nothing: it only shows where a disguise would go.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { Duplex } from 'node:stream';
import { text } from 'node:stream/consumers';
import { startEngine } from 'winnow-proxy';

/** @type {import('winnow-proxy').CarrierRole} */
function flipping({ mask }) {
  if (typeof mask !== 'number') throw new Error('"mask" has to be a number');
  const flip = (bytes) => bytes.map((byte) => byte ^ mask);
  return (wire) => {
    const inner = new Duplex({
      read: () => wire.resume(),
      write: (bytes, _, done) => wire.write(flip(bytes), done),
      final: (done) => wire.end(done),
    });
    wire.on('data', (bytes) => inner.push(flip(bytes)) || wire.pause());
    wire.on('end', () => inner.push(null));
    return inner;
  };
}

const extensions = { carriers: { 'x-flip': { client: flipping, server: flipping } } };
const carriers = [{ type: 'x-flip', options: { mask: 0x55 } }];
const key = { method: '2022-blake3-aes-256-gcm', password: randomBytes(32).toString('base64') };

const echo = net.createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket));
await once(echo.listen(0, '127.0.0.1'), 'listening');

const keys = [{ id: 'ann', ...key }];
const server = await startEngine(
  { inbounds: { ss: { type: 'shadowsocks', listen: '127.0.0.1:0', allowPrivate: true, keys, carriers } } },
  { extensions },
);
const client = await startEngine(
  {
    inbounds: { local: { type: 'tunnel', listen: '127.0.0.1:0', target: `127.0.0.1:${echo.address().port}` } },
    outbounds: { server: { type: 'shadowsocks', server: `127.0.0.1:${server.address('ss').port}`, ...key, carriers } },
    default: 'server',
  },
  { extensions },
);

assert.equal(await text(net.connect(client.address('local')).end('hello')), 'hello');

await Promise.all([client.stop(), server.stop()]);
echo.close();

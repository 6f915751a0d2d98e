// Usage: udp-client.js HOST SIZE PORT… Sends SIZE bytes to each port in turn, from one socket, and prints each reply's
// sender, and whether it is an echo.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';

const [host, size, ...ports] = process.argv.slice(2);
const socket = createSocket(host.includes(':') ? 'udp6' : 'udp4');
const sent = Buffer.alloc(Number(size), 'abcdefg');
for (const port of ports) {
  socket.send(sent, Number(port), host);
  const [bytes, from] = await once(socket, 'message', { signal: AbortSignal.timeout(20_000) });
  console.log(from.address, from.port, bytes.equals(sent) ? 'echo' : String(bytes));
}
socket.close();

// copy.c in JavaScript, on the native core's sockets: what it costs to pass each event through Node.js at all.
// It takes the same arguments, and likewise has no cipher, protocol or accounting.
import { relay } from '../../dist/net/relay.js';
import { sockets } from '../../dist/net/sockets/index.js';

const [host, ...numbers] = process.argv.slice(2);
const [port, targetPort, secondPort, secondTargetPort] = numbers.map(Number);
const loopback = (port) => ({ host: '127.0.0.1', port });
const DIALLING = { sendsAtOnce: true, joinsLastAck: true };

async function relayStreams(port, target) {
  await sockets.listen(loopback(port), {}, (client) => {
    sockets.connect(target, DIALLING).then(
      (upstream) => relay(client, upstream),
      (error) => client.abort(error),
    );
  });
}

async function relayDatagrams(port, target) {
  const serving = await sockets.bindUdp(loopback(port), { serving: true });
  const flows = new Map();
  async function open(client, first) {
    const flow = await sockets.bindUdp({ host: '0.0.0.0', port: 0 }, {});
    flow.attach({ onPacket: (bytes) => serving.send(bytes, client) });
    flows.set(client.port, flow);
    flow.send(first, target);
  }
  serving.attach({
    onPacket: (bytes, from) => flows.get(from.port)?.send(bytes, target) ?? open(from, Buffer.from(bytes)),
  });
}

await relayStreams(secondPort, { host, port: secondTargetPort });
await relayStreams(port, { host, port: targetPort });
await relayDatagrams(port, { host, port: targetPort });

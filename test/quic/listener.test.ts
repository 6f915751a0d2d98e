// The QUIC process's listener by itself, since loopback has too few IPv6 addresses.
import { randomBytes } from 'node:crypto';
import { expect, onTestFinished, test, vi } from 'vitest';
import { connections } from '../../src/carriers/quic/child/connection.ts';
import { Listener } from '../../src/carriers/quic/child/listener.ts';
import { clientConfig, ID_BYTES, NOWHERE, quiche } from '../../src/carriers/quic/child/quiche.ts';
import { certificate } from '../helpers/tls.ts';

test('all the addresses of an IPv6 /64 share one allowance of connections', () => {
  // The handshakes stay where their first packet has left them.
  vi.useFakeTimers({ toFake: ['setTimeout', 'setInterval', 'setImmediate', 'performance'] });
  onTestFinished(() => vi.useRealTimers());
  const { pems } = certificate();
  const retries = [];
  const pipe = { send: (_kind, _id, _number, packet) => retries.push(Buffer.from(packet)) };
  const listener = new Listener(1, pipe, { alpn: ['h3'], cert: String(pems.cert), key: String(pems.key), port: 443 });
  const config = clientConfig({ alpn: ['h3'], verifiesChain: false });
  function greet(host) {
    const client = quiche.Connection.connect(undefined, randomBytes(ID_BYTES), NOWHERE, NOWHERE, config);
    const out = Buffer.alloc(2048);
    const send = () => listener.receive(out.subarray(0, client.send(out)[0]), { host, port: 5000 });
    send();
    for (const retry of retries.splice(0)) {
      client.recv(retry, { from: NOWHERE, to: NOWHERE });
      send();
    }
  }
  for (let count = 1; count <= 520; count++) greet(`2001:db8::${count}`);
  expect(connections.size).toBe(512);
  greet('2001:db8:0:1::1');
  expect(connections.size).toBe(513);
});

// One connection or stream more than QUIC, SSH and HTTP/2 take.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, constants } from 'node:http2';
import ssh2 from 'ssh2';
import { expect, onTestFinished, test, vi } from 'vitest';
import { connections } from '../../../src/carriers/quic/child/connection.ts';
import { Listener } from '../../../src/carriers/quic/child/listener.ts';
import { clientConfig, ID_BYTES, NOWHERE, quiche } from '../../../src/carriers/quic/child/quiche.ts';
import { startServer } from '../../helpers/engine.ts';
import { keyOf } from '../../helpers/shadowsocks.ts';
import { authority } from '../../helpers/socks.ts';
import { ANN, startSshServer } from '../../helpers/ssh.ts';
import { certificate } from '../../helpers/tls.ts';
import { eventually, PATIENT } from './capped.ts';

test('QUIC takes 512 connections of one address, and ends those whose handshake hangs', PATIENT, async () => {
  const { cert, key } = certificate().pems;
  let reply: Buffer | undefined;
  const pipe = { send: (_kind, _id, _length, packet) => (reply = packet && Buffer.from(packet)), flush() {} };
  const listener = new Listener(1, pipe, { alpn: ['h3'], cert: String(cert), key: String(key), port: 1 });
  const config = clientConfig({ alpn: ['h3'], verifiesChain: false });
  /** Whether a connection is made for a client that answers a Retry, and then falls silent. */
  function knock(host) {
    const client = quiche.Connection.connect('a.test', randomBytes(ID_BYTES), NOWHERE, NOWHERE, config);
    const before = connections.size;
    const sendInitial = () => {
      const out = Buffer.alloc(2048);
      reply = undefined;
      listener.receive(out.subarray(0, client.send(out)[0]), { host, port: 1 });
    };
    sendInitial();
    if (reply) {
      client.recv(reply, { from: NOWHERE, to: NOWHERE });
      sendInitial();
    }
    return connections.size > before;
  }

  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  expect(Array.from({ length: 513 }, () => knock('127.0.0.1')).indexOf(false)).toBe(512);
  expect(knock('127.0.0.2')).toBe(true);
  vi.advanceTimersByTime(15_000);
  vi.useRealTimers();
  await eventually(() => expect(connections.size).toBe(0));
  expect(knock('127.0.0.1')).toBe(true);
  for (const connection of connections.values()) connection.close();
});

test("a user's 65th SSH connection closes their first", PATIENT, async () => {
  const { address } = await startSshServer();
  const closed = [];
  for (let index = 0; index < 65; index++) {
    const client = new ssh2.Client().on('error', () => {}).on('close', () => closed.push(index));
    onTestFinished(() => void client.destroy());
    await once(client.connect({ ...address, username: ANN.name, password: ANN.password }), 'ready');
  }
  await eventually(() => expect(closed).toEqual([0]));
});

test('HTTP/2 refuses the 101st stream of a client that has not waited for its settings', async () => {
  const server = await startServer([keyOf('aes-256-gcm')], { carriers: [{ type: 'http2' }] });
  const session = connect(`http://${authority(server.address('ss'))}`, { peerMaxConcurrentStreams: 1000 });
  onTestFinished(() => session.on('error', () => {}).destroy());
  const requests = Array.from({ length: 101 }, () => session.request({ ':method': 'POST' }).on('error', () => {}));
  await eventually(() => expect(requests.at(-1).rstCode).toBe(constants.NGHTTP2_REFUSED_STREAM));
  expect(requests.filter(({ closed }) => closed)).toHaveLength(1);
});

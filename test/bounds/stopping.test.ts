// The drain here is ten minutes, so a stop that waited for it would fail by the test's own timeout.
import { expect, test } from 'vitest';
import { seededBytes, tcpEcho, tcpServer } from '../helpers/net.ts';
import { startSession } from '../helpers/sessions.ts';
import { socks5Connect } from '../helpers/socks.ts';
import { startSshClient, startSshServer } from '../helpers/ssh.ts';

const DRAIN_MS = 600_000;

async function startSsh() {
  const { engine: server, outbound } = await startSshServer();
  return { server, ...(await startSshClient(outbound)) };
}

test.each([
  ['a session', () => startSession({ mux: true })],
  ['a paced session', () => startSession({ shape: 'constant:8mbit/8mbit' })],
  ['an SSH connection', startSsh],
])('a stopping server lets %s finish its transfer, and then waits no longer', async (_, start) => {
  const { server, proxy } = await start();
  const bytes = seededBytes('last', 200_000);
  const target = await tcpServer((socket) => {
    socket.write('!');
    socket.resume().on('end', () => socket.end(bytes));
  });
  const application = await socks5Connect(proxy, target);
  application.write('?');
  await application.read(1);
  const stopped = server.stop(DRAIN_MS);
  application.socket.end();
  expect((await application.rest()).equals(bytes)).toBe(true);
  expect(application.state).toBe('end');
  await stopped;
});

test('nor does it wait for a session that has never carried anything', async () => {
  const { server, client } = await startSession({ shape: 'constant:1mbit/1mbit' });
  await client.warmedUp();
  expect((await server.measure()).sessions).toBe(1);
  await server.stop(DRAIN_MS);
  expect((await server.measure()).sessions).toBe(0);
});

test('nor for an SSH connection whose channels have all closed', async () => {
  const { server, proxy } = await startSsh();
  const application = await socks5Connect(proxy, await tcpEcho());
  application.socket.end('hello');
  expect(String(await application.rest())).toBe('hello');
  await server.stop(DRAIN_MS);
});

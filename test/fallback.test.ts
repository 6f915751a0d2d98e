import { expect, test } from 'vitest';
import { formatAddress } from '../src/net/address.ts';
import { start, startServer } from './helpers/engine.ts';
import { closedPort, eventually, seededBytes, tcpClient, tcpEcho, tcpServer, watch } from './helpers/net.ts';
import { EACH_EDITION, firstFlight, withByteChanged } from './helpers/shadowsocks.ts';
import { logged, shadowsocksAt } from './helpers/site.ts';

/** Its site is an echo, so what comes back is what the site was given. */
async function startWithEcho(keys = EACH_EDITION, more = {}) {
  const site = await tcpEcho();
  const server = await startServer(keys, { fallback: formatAddress(site), ...more });
  return { server, site, address: server.address('ss') };
}

async function expectEchoed(address, bytes, { ends = false, trickles = false } = {}) {
  const visitor = await tcpClient(address);
  if (trickles) await visitor.trickle(bytes);
  else visitor.write(bytes);
  if (ends) visitor.socket.end();
  expect((await visitor.read(bytes.length)).equals(bytes)).toBe(true);
  if (!ends) visitor.socket.end('more');
  expect([String(await visitor.rest()), visitor.state]).toEqual([ends ? '' : 'more', 'end']);
}

test('junk of any length reaches the site intact, whether it stalls, trickles or ends', async () => {
  const { address } = await startWithEcho();
  const visits = [1, 33, 49, 50, 58, 59, 60, 5000, 400_000].flatMap((length) =>
    [false, true].map((ends) => expectEchoed(address, seededBytes(length, length), { ends })),
  );
  await Promise.all([...visits, expectEchoed(address, seededBytes('slow', 100), { trickles: true })]);
});

test.each(EACH_EDITION)('$method: a client is served, and its replay or a damaged request is not', async (key) => {
  const { address, site } = await startWithEcho([key]);
  const accepted = [];
  const target = await tcpServer((socket) => accepted.push(watch(socket)));
  const flight = firstFlight(key, target);
  (await tcpClient(address)).write(flight);
  await eventually(() => expect(accepted[0]?.unread).toBe(5));
  expect(site.connections).toHaveLength(0);

  await expectEchoed(address, flight);
  await expectEchoed(address, withByteChanged(firstFlight(key, target), flight.length - 1));
  await expectEchoed(address, firstFlight(key, target).subarray(0, -1), { ends: true });
  expect(accepted).toHaveLength(1);
});

test('a visitor who falls silent is closed, and with it the connection to the site', async () => {
  const { address, site, server } = await startWithEcho();
  const visitor = await tcpClient(address);
  visitor.write(seededBytes('junk', 100));
  await visitor.read(100);
  const keys = EACH_EDITION.map((key, index) => ({ id: `user${index}`, ...key }));
  const ss = { type: 'shadowsocks', listen: '127.0.0.1:0', keys, fallback: formatAddress(site) };
  await server.reload({ inbounds: { ss: { ...ss, handshakeTimeout: '50ms' } } });
  await visitor.rest();
  await eventually(() => expect(site.connections.map(({ destroyed }) => destroyed)).toEqual([true]));
});

test('a site that is down ends the visit, and is logged', async () => {
  const server = await startServer(EACH_EDITION, { fallback: formatAddress(await closedPort()) });
  const visitor = await tcpClient(server.address('ss'));
  visitor.write('GET / HTTP/1.0\r\n\r\n');
  expect(await visitor.rest()).toHaveLength(0);
  await logged(server, 'cannot reach the fallback');
});

test('a control listener is never the site', async () => {
  const { address, site, server } = await startWithEcho();
  server.protect(site.port);
  const visitor = await tcpClient(address);
  visitor.write('GET / HTTP/1.0\r\n\r\n');
  expect(await visitor.rest()).toHaveLength(0);
  await logged(server, 'own listeners');
  expect(site.connections).toHaveLength(0);
});

test('a fallback that cannot work is refused', async () => {
  const own = formatAddress(await closedPort());
  const ss = (more) => shadowsocksAt('127.0.0.1:0', [], { fallback: own, ...more });
  for (const [config, message] of [
    [{ inbounds: { ss: ss({ listen: own }) } }, 'this is the inbound "ss"'],
    [{ inbounds: { ss: ss(), open: { type: 'proxy', listen: own } } }, 'this is the inbound "open"'],
    [{ inbounds: { ss: ss() }, metrics: { listen: own } }, 'the listener of the metrics'],
    [{ inbounds: { ss: ss({ fallback: { folder: '/no/such/folder' } }) } }, 'does not exist'],
    [{ inbounds: { ss: ss({ network: 'udp' }) } }, 'a fallback is for TCP'],
    [{ inbounds: { p: { type: 'proxy', listen: '127.0.0.1:0', fallback: own } } }, 'answers anyone'],
  ]) {
    await expect(start(config)).rejects.toThrow(message);
  }
});

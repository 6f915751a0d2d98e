// Two engines on ports of their own, so that a test can choose which one a client reaches.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { createShared } from '../../src/engine/shared.ts';
import { start, startServer } from '../helpers/engine.ts';
import { ANN, expectEchoes, flood, limitedProxy } from '../helpers/limits.ts';
import { eventually, memoryLog, tcpClient, tcpEcho, tempFolder, udpEcho, udpPeer } from '../helpers/net.ts';
import { datagramSealer, EACH_EDITION, firstFlight } from '../helpers/shadowsocks.ts';

const REFUSED = 2;
const from = (n) => ({ localAddress: `127.0.0.${n}` });

async function pair(begin, stateFolder?) {
  const shared = await createShared({ log: memoryLog(), workers: 2, stateFolder });
  onTestFinished(() => shared.close());
  const optionsOf = (worker) => ({ shared: structuredClone(shared.handleFor(worker)) });
  return { shared, one: await begin(optionsOf(0)), two: await begin(optionsOf(1)), again: () => begin(optionsOf(1)) };
}
const proxies = (key, stateFolder?) => pair((options) => limitedProxy({ key }, options), stateFolder);

async function expectReset(peer) {
  await peer.rest();
  expect(peer.state).toBe('ECONNRESET');
}

async function send(server, bytes) {
  const client = await tcpClient(server.address('ss'));
  client.write(bytes);
  return client;
}

test.each(EACH_EDITION)(
  '$method: what one engine has accepted, the other refuses, and so does a restart',
  async (key) => {
    const [folder, echo, target, udp] = [tempFolder(), await tcpEcho(), await udpEcho(), await udpPeer()];
    const servers = () => pair((options) => startServer([key], {}, options), folder);
    const { one, two, shared } = await servers();
    const [flight, datagram] = [firstFlight(key, echo), datagramSealer(key)(target, 'once')];
    await (await send(two, flight)).read(32);
    await send(one, flight);
    await eventually(() => expect(one.counters.get('shadowsocks.replay')).toBe(1));
    udp.send(datagram, one.address('ss'));
    await udp.next();
    udp.send(datagram, two.address('ss'));
    await eventually(() => expect(two.counters.get('shadowsocks.replayedDatagram')).toBe(1));

    await eventually(() => expect(readFileSync(join(folder, 'replay-history')).readUInt32LE(24)).toBeGreaterThan(0));
    await Promise.all([one.stop(), two.stop()]);
    await shared.close();
    const later = (await servers()).one;
    await send(later, flight);
    await eventually(() => expect(later.counters.get('shadowsocks.replay')).toBe(1));
    expect([echo.connections.length, target.inbox.length]).toEqual([1, 1]);
  },
);

test('a quota ends silent connections on the other engine too, is logged once, and outlasts a restart', async () => {
  const [folder, echo, source] = [tempFolder(), await tcpEcho(), await flood()];
  const { one, two, shared } = await proxies({ data: '2MB' }, folder);
  const silent = await one.connect(echo);
  // Node can take a reset that follows a short read for a clean end, so only the silent one is sure to show it.
  await Promise.all([(await two.connect(source)).rest(), expectReset(silent)]);
  const { up, down } = one.engine.usage.of('key', ANN.name);
  expect(up + down).toBeGreaterThanOrEqual(2e6);
  expect(up + down).toBeLessThanOrEqual(2e6 + 2 ** 19);
  expect([await one.ask(echo), await two.ask(echo)]).toEqual([REFUSED, REFUSED]);
  expect([one, two].map(({ engine }) => engine.counters.get('limits.dataUsedUp'))).toEqual([0, 1]);

  await Promise.all([one.engine.stop(), two.engine.stop()]);
  await shared.close();
  const later = (await proxies({ data: '2MB' }, folder)).two;
  expect([await later.ask(echo), later.engine.usage.of('key', ANN.name)]).toEqual([REFUSED, { up, down }]);
});

test('the first engine hands out the usage of both, and a replacement gets no new allowance', async () => {
  const [key, echo] = [EACH_EDITION[0], await tcpEcho()];
  const engines = [];
  const changes = new Map([['ann', { ...key, group: 'main', allowance: 3000 }]]);
  const { one, two, shared, again } = await pair(async (options) => {
    const crew = {
      serves: () => true,
      open: (_, services, open) => open(services),
      grownKeys: async () => engines.at(-1).grownKeys(),
    };
    const engine = await start({ default: 'direct' }, { ...options, crew });
    engines.push(engine);
    const ss = { type: 'shadowsocks', listen: '127.0.0.1:0', allowPrivate: true, keys: [], keyGroup: 'main' };
    await engine.amend({}, { ss });
    await engine.changeKeys(changes);
    return engine;
  });
  const spent = [];
  one.onSpent((id) => spent.push(id));
  await (await send(two, firstFlight(key, echo, 'x'.repeat(1000)))).read(1000);
  expect([[...(await one.gatherUsage())], [...(await one.gatherUsage())]]).toEqual([
    [['ann', { up: 1000, down: 1000 }]],
    [],
  ]);

  await two.stop();
  shared.release(1);
  await send(await again(), firstFlight(key, echo, 'x'.repeat(1000)));
  await eventually(() => expect(spent).toEqual(['ann']));
  expect([...(await one.gatherUsage())]).toEqual([['ann', { up: 1000, down: 0 }]]);
});

test('a speed is shared', async () => {
  const [{ one, two }, source] = [await proxies({ speed: '500kB/s' }), await flood()];
  const since = performance.now();
  await Promise.all([one, two].map(async ({ connect }) => (await connect(source)).read(200_000)));
  expect(performance.now() - since).toBeGreaterThanOrEqual(800 - 101);
});

test('a new connection resets the most silent one, wherever that is', async () => {
  const [{ one, two }, echo] = [await proxies({ connections: 2 }), await tcpEcho()];
  const [first, second] = [await one.connect(echo), await two.connect(echo)];
  await expectEchoes(first);
  const third = await one.connect(echo);
  await expectReset(second);
  const fourth = await one.connect(echo);
  await expectReset(first);
  for (const peer of [third, fourth]) await expectEchoes(peer);
});

test('addresses count together, and a lock-out holds on both and on a replacement', async () => {
  const { one, two, shared, again } = await proxies({ addresses: { count: 2, period: '1h', lockout: '1h' } });
  const echo = await tcpEcho();
  const peers = [await one.connect(echo, from(2)), await two.connect(echo, from(2)), await one.connect(echo, from(3))];
  expect(await two.ask(echo, from(4))).toBe(REFUSED);
  for (const peer of peers) await expectReset(peer);
  await two.engine.stop();
  shared.release(1);
  expect([await one.ask(echo, from(2)), await (await again()).ask(echo, from(2))]).toEqual([REFUSED, REFUSED]);
});

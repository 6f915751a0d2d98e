// Only lower bounds on time: the benchmark measures how close the speed comes to its setting.
import { expect, test } from 'vitest';
import { BOB, expectEchoes, flood, limitedProxy, PLACES } from './helpers/limits.ts';
import { eventually, seededBytes, sleep, tcpEcho, tcpServer, udpEcho, udpPeer, watch } from './helpers/net.ts';

/** The most that may have passed since `since`, with the tenth of a second that a throttle saves up. */
const allowance = (rate, since) => (rate * (performance.now() - since + 101)) / 1000;

test.each(PLACES)('speed of a %s: shared by its connections, each way, with every byte intact', async (_, place) => {
  const { connect } = await limitedProxy(place({ speed: '1MB/s' }));
  const echo = await tcpEcho();
  const since = performance.now();
  await Promise.all(
    [1, 2, 3, 4].map(async (seed) => {
      const [peer, bytes] = [await connect(echo), seededBytes(seed, 150_000)];
      peer.socket.end(bytes);
      expect([(await peer.rest()).equals(bytes), peer.state]).toEqual([true, 'end']);
    }),
  );
  expect(allowance(1e6, since)).toBeGreaterThanOrEqual(600_000);
});

test('up and down are apart, and another key is not slowed', async () => {
  const { connect, change } = await limitedProxy({ key: { speed: { up: '1kB/s' } } });
  const [source, arrivals] = [await flood(), []];
  const sink = await tcpServer((socket) => arrivals.push(watch(socket)));
  const since = performance.now();
  const upload = await connect(sink);
  upload.write(Buffer.alloc(500_000));
  const download = await connect(source);
  await download.read(2e6);
  download.socket.destroy();
  await eventually(() => expect(arrivals[0].unread).toBeGreaterThan(0));
  expect(arrivals[0].unread).toBeLessThanOrEqual(allowance(1000, since));

  await change({ key: { speed: { down: '1kB/s' } } });
  await arrivals[0].read(500_000);
  await expectEchoes(await connect(await tcpEcho(), { user: BOB }), 1e6);
});

test('at a low rate a large read comes in small pieces', async () => {
  const { connect } = await limitedProxy({ key: { speed: '20kB/s' } });
  const since = performance.now();
  const peer = await connect(await flood());
  for (let received = 1000; received <= 10_000; received += 1000) {
    await peer.read(1000);
    expect(received + peer.unread).toBeLessThanOrEqual(allowance(20_000, since));
  }
});

test('the tightest of several limits holds', async () => {
  const sources = [
    { source: ['127.0.0.1'], speed: '200kB/s' },
    { source: ['127.0.0.2'], speed: '1B/s' },
  ];
  const { connect } = await limitedProxy({ key: { speed: '5MB/s' }, inbound: { speed: '9MB/s' }, sources });
  const since = performance.now();
  await (await connect(await flood())).read(100_000);
  expect(allowance(200_000, since)).toBeGreaterThanOrEqual(100_000);
});

test('busy connections get equal parts, and datagrams get theirs beside them', async () => {
  const { connect, associate } = await limitedProxy({ key: { speed: '100kB/s' } });
  const [source, echo] = [await flood(), await udpEcho()];
  const peers = await Promise.all([1, 2, 3].map(() => connect(source)));
  const udp = await associate();
  const before = peers.map(({ unread }) => unread);
  for (let i = 0; i < 10; i++) {
    const bytes = seededBytes(i, i === 0 ? 20_000 : 1200 * (i % 3));
    udp.send(bytes, echo);
    expect((await udp.next(20_000)).bytes.equals(bytes)).toBe(true);
  }
  const parts = () => peers.map(({ unread }, i) => unread - before[i]);
  await eventually(() => expect(Math.max(...parts())).toBeGreaterThan(50_000));
  expect(Math.min(...parts())).toBeGreaterThan(Math.max(...parts()) / 2);
});

test('datagrams beyond the rate wait in a short queue, and the others are dropped whole', async () => {
  const { associate, engine } = await limitedProxy({ key: { speed: '20kB/s' } });
  const [udp, target] = [await associate(), await udpPeer()];
  const sent = Array.from({ length: 50 }, (_, i) => seededBytes(i, 1000));
  const since = performance.now();
  for (const bytes of sent) udp.send(bytes, target);
  await eventually(() => expect(target.inbox.length + engine.counters.get('udp.dropped')).toBe(50));
  expect(1000 * target.inbox.length).toBeLessThanOrEqual(allowance(20_000, since));
  expect(target.inbox.slice(0, 16).map(({ bytes }) => bytes)).toEqual(sent.slice(0, 16));

  const back = performance.now();
  for (const bytes of sent) target.send(bytes, target.inbox[0]);
  await eventually(() => expect(udp.udp.inbox.length + engine.counters.get('udp.droppedReply')).toBe(50));
  expect(1000 * udp.udp.inbox.length).toBeLessThanOrEqual(allowance(20_000, back));
});

test.each(PLACES)('a speed for a %s reaches a connection from before it, and leaves it again', async (_, place) => {
  const { connect, change } = await limitedProxy();
  const [peer, bytes] = [await connect(await tcpEcho()), seededBytes('live', 1e6)];
  await expectEchoes(peer);
  const since = performance.now();
  await change(place({ speed: '2kB/s' }));
  peer.socket.end(bytes);
  await eventually(() => expect(peer.unread).toBeGreaterThan(0));
  for (let i = 0; i < 20; i++) await change(place({ speed: '2kB/s' }));
  expect(peer.unread).toBeLessThanOrEqual(allowance(2000, since));
  await change({});
  expect([(await peer.rest()).equals(bytes), peer.state]).toEqual([true, 'end']);
});

test('the first bytes pass unthrottled, and the others at the speed', async () => {
  const { connect, engine } = await limitedProxy({ key: { data: '3MB', speed: '10kB/s' } });
  const since = performance.now();
  const peer = await connect(await flood());
  await peer.read(3e6);
  await sleep(200);
  const { down } = engine.usage.of('key', 'ann');
  expect(down).toBeLessThanOrEqual(3e6 + 256 * 1024 + allowance(10_000, since));
  await peer.read(down - 3e6 + 1000);
});

test('a throttle keeps back-pressure for a reader that has stopped', async () => {
  const { connect, engine } = await limitedProxy({ key: { speed: '100MB/s' } });
  const peer = await connect(await flood());
  peer.socket.pause();
  let last = -1;
  while (last !== engine.usage.of('key', 'ann').down) {
    last = engine.usage.of('key', 'ann').down;
    await sleep(200);
  }
  expect(last).toBeLessThan(50e6);
  peer.socket.resume();
  await peer.read(last + 1e6);
});

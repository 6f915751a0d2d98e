// Datagram links between two engines, through a relay that records and loses packets.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { formatAddress } from '../src/net/address.ts';
import { core } from '../src/net/core.ts';
import { formatLink } from '../src/protocols/shadowsocks/link.ts';
import { startCli, winnow } from './helpers/cli.ts';
import { start, startClient, startServer } from './helpers/engine.ts';
import { KEY, profile, startLink, udpRelay } from './helpers/links.ts';
import { eventually, seededBytes, sleep, udpEcho, udpPeer } from './helpers/net.ts';
import { sum } from './helpers/sessions.ts';
import { EVERY_KEY, keyOf } from './helpers/shadowsocks.ts';
import { socks5Associate } from './helpers/socks.ts';

const SHAPE = 'constant:4mbit';
const sizes = (packets) => packets.map(({ length }) => length);
const messages = ({ log }) => log.lines.map(({ message }) => message);

async function expectEchoes(proxy, lengths) {
  const [app, echo] = [await socks5Associate(proxy), await udpEcho()];
  for (const length of lengths) {
    app.send(seededBytes(length, length), echo);
    expect(await app.next(15_000)).toEqual({ host: echo.host, port: echo.port, bytes: seededBytes(length, length) });
  }
}

test.each(EVERY_KEY.filter(({ method }) => method.startsWith('2022')))(
  'keeps its pattern from the first packet, busy or idle: $method',
  async (key) => {
    const pattern = { up: [907, 211, 1300], down: [333, 1400] };
    // The relay reads 32 packets in a turn of the event loop. A faster thread would outrun it whenever turns are slow.
    const shape = profile(
      `{mode: constant, rate: 640kbit, up: {sizes: [${pattern.up}]}, down: {sizes: [${pattern.down}]}}`,
    );
    const { proxy, relay } = await startLink(shape, { key });
    await expectEchoes(proxy, [0, 1, 500, 1200, 1500, 3000]);
    const busy = relay.down.length;
    await eventually(() => expect(relay.down.length).toBeGreaterThan(busy + 10));
    // A hello that was repeated is challenged again, in the first size.
    const down = sizes(relay.down);
    for (const [way, seen] of [
      ['up', sizes(relay.up)],
      ['down', down.slice(down.indexOf(1400) - 1)],
    ]) {
      expect(seen).toEqual(seen.map((_, slot) => pattern[way][slot % pattern[way].length]));
    }
  },
);

test('never exceeds its rate, counts chaff, and says what it costs and leaves unshaped', async () => {
  const startedAt = performance.now();
  const { client, server, relay } = await startLink('constant:800kbit/1.6mbit');
  await eventually(() => expect(server.usage.of('key', 'user0').down).toBeGreaterThan(60_000));
  expect(server.usage.of('key', 'user0').up).toBeGreaterThan(0);
  const seconds = (performance.now() - startedAt) / 1000;
  expect(sum(sizes(relay.up))).toBeLessThan(100_000 * seconds + 2800);
  expect(sum(sizes(relay.down))).toBeLessThan(200_000 * seconds + 2800);
  expect(messages(client)).toEqual([
    'the datagram link costs 8.64 GB a day up and 17.3 GB a day down',
    expect.stringContaining('only UDP is shaped'),
    ...(core ? [] : [expect.stringContaining('an event loop paces')]),
  ]);
});

test('each flow is a full cone of its own, beside a shaped session', async () => {
  const server = await startServer([KEY]);
  const client = await startClient(server.address('ss'), { ...KEY, shape: 'pad', datagramShape: SHAPE });
  const [one, two] = [await socks5Associate(client.address('proxy')), await socks5Associate(client.address('proxy'))];
  const [target, stranger] = [await udpPeer(), await udpPeer()];
  one.send(Buffer.from('one'), target);
  const first = await target.next();
  two.send(Buffer.from('two'), target);
  expect((await target.next()).port).not.toBe(first.port);
  stranger.send('unasked', first);
  expect(await one.next()).toMatchObject({ port: stranger.port, bytes: Buffer.from('unasked') });
  expect(messages(client).join()).not.toContain('only UDP');
});

test('the target policy applies inside', async () => {
  const { proxy, server } = await startLink(SHAPE, { inbound: { allowPrivate: false } });
  const [app, target] = [await socks5Associate(proxy), await udpPeer()];
  app.send(Buffer.from('private'), target);
  await eventually(() => expect(Object.keys(server.counters.snapshot()).join()).toMatch(/udp\.(refused|dropped)/));
  expect(target.inbox).toEqual([]);
});

test('a loss costs only what that packet held', async () => {
  const { proxy, relay, client } = await startLink(SHAPE);
  await client.warmedUp();
  const [app, target] = [await socks5Associate(proxy), await udpPeer()];
  relay.drops = (_, count) => count % 10 === 0;
  const sent = Array.from({ length: 60 }, (_, index) => seededBytes(index, index % 2 ? 2000 : 900));
  for (const bytes of sent) {
    app.send(bytes, target);
    await sleep(5);
  }
  await eventually(() => {
    app.send(Buffer.from('end'), target);
    expect(String(target.inbox.at(-1)?.bytes)).toBe('end');
  });
  const arrived = target.inbox.filter(({ bytes }) => bytes.length > 3);
  const order = arrived.map(({ bytes }) => sent.findIndex((each) => each.equals(bytes)));
  expect(order).toEqual([...new Set(order)].filter((index) => index >= 0).sort((a, b) => a - b));
  expect(order.length).toBeGreaterThan(30);
  expect(order.length).toBeLessThan(60);
});

test('opens though its first packets are lost', async () => {
  const server = await startServer([KEY]);
  const relay = await udpRelay(server.address('ss'));
  relay.drops = (way, count) => count === 1 || (way === 'down' && count === 3);
  await expectEchoes((await startClient(relay, { ...KEY, datagramShape: SHAPE })).address('proxy'), [100]);
});

test('follows a client to a new address, and its flows keep their ports', async () => {
  const { proxy, relay } = await startLink(SHAPE);
  const [app, echo] = [await socks5Associate(proxy), await udpEcho()];
  app.send(Buffer.from('before'), echo);
  await app.next();
  const moved = await relay.move();
  await eventually(() => expect(moved.inbox.length).toBeGreaterThan(20));
  const atOld = relay.far.inbox.length;
  app.send(Buffer.from('after'), echo);
  expect(String((await app.next()).bytes)).toBe('after');
  expect([echo.inbox[1].port, relay.far.inbox.length]).toEqual([echo.inbox[0].port, atOld]);
});

test('opens again by itself after a silence, and its flows go on', async () => {
  const { proxy, relay, client } = await startLink(SHAPE);
  const [app, echo] = [await socks5Associate(proxy), await udpEcho()];
  app.send(Buffer.from('before'), echo);
  await app.next();
  relay.drops = () => true;
  // Each look at the log finds the clock a second further on.
  const real = performance.now.bind(performance);
  let skipped = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => real() + skipped);
  onTestFinished(() => clock.mockRestore());
  await eventually(() => {
    skipped += 1000;
    expect(client.log.lines.at(-1).cause).toBe('the server has fallen silent');
  });
  relay.drops = () => false;
  await eventually(() => expect(messages(client)).toContain('the datagram link is up'));
  app.send(Buffer.from('after'), echo);
  expect(String((await app.next()).bytes)).toBe('after');
});

test('through another hop the event loop paces it, and says so', async () => {
  const outbound = async (more) => {
    const server = formatAddress((await startServer([KEY])).address('ss'));
    return { type: 'shadowsocks', server, ...KEY, ...more };
  };
  const client = await start({
    inbounds: { proxy: { type: 'proxy', listen: '127.0.0.1:0' } },
    outbounds: { hop: await outbound(), far: await outbound({ via: 'hop', datagramShape: 'constant:1mbit' }) },
    default: 'far',
  });
  await expectEchoes(client.address('proxy'), [2000]);
  expect(messages(client).at(-1)).toContain('an event loop paces this link');
});

test('outlasts a reload that adds a key, and ends with its own key', async () => {
  const { proxy, server, client, relay } = await startLink(SHAPE);
  await client.warmedUp();
  const withKeys = (...keys) =>
    server.reload({ inbounds: { ss: { type: 'shadowsocks', listen: '127.0.0.1:0', allowPrivate: true, keys } } });
  const other = { id: 'other', ...keyOf(KEY.method, 'other') };
  await withKeys({ id: 'user0', ...KEY }, other);
  const before = relay.up.length;
  await eventually(() => expect(relay.up.length).toBeGreaterThan(before + 20));
  await expectEchoes(proxy, [100]);
  await withKeys(other);
  await sleep(100);
  const last = relay.down.length;
  await sleep(200);
  expect(relay.down).toHaveLength(last);
});

test('streams from the address that the client used', async () => {
  const { port } = (await startServer([KEY], { listen: core ? '0.0.0.0:0' : '127.0.0.2:0' })).address('ss');
  const relay = await udpRelay({ host: '127.0.0.2', port });
  await (await startClient(relay, { ...KEY, datagramShape: SHAPE })).warmedUp();
  expect([...new Set(relay.far.inbox.map(({ host }) => host))]).toEqual(['127.0.0.2']);
});

test.each([
  [{ inbound: { maxShapeRate: '1mbit' } }, 'refuses the datagram link: it allows this key at most 1mbit'],
  [{ onKey: { limits: { speed: '2mbit' } } }, 'at most 2mbit'],
  [{ inbound: { sessions: false } }, 'switched off'],
])('is refused with %j', async (options, message) => {
  const { client, relay } = await startLink(SHAPE, options);
  await expect(client.warmedUp()).rejects.toThrow(message);
  expect(relay.down.length).toBeLessThanOrEqual(relay.up.length);
});

test.each([
  [() => ({ datagramShape: 'pad' }), 'takes a constant shape'],
  [() => ({ datagramShape: SHAPE, ...keyOf('aes-256-gcm') }), 'a 2022 method'],
  [() => ({ datagramShape: SHAPE, carriers: [{ type: 'tls' }] }), 'carries no UDP'],
  [() => ({ datagramShape: profile('{mode: constant, rate: 16kbit, sizes: [9000]}') }), 'one packet a second'],
  [
    () => ({ datagramShape: profile(`{mode: constant, rate: 1mbit, sizes: [${Array(64).fill(200)}]}`) }),
    'at least 347',
  ],
])('a config that cannot work is an error: %#', async (outbound, message) => {
  await expect(startClient(await udpPeer(), { ...KEY, ...outbound() })).rejects.toThrow(message);
});

describe.runIf(core)('connect --datagram-shape', () => {
  const flags = ({ host, port }) => [
    ...['connect', formatLink({ host, port, ...KEY })],
    ...['--listen', '127.0.0.1:0', '--datagram-shape', SHAPE],
  ];

  test('carries UDP in the link', async () => {
    const relay = await udpRelay((await startServer([KEY])).address('ss'));
    await expectEchoes((await startCli(flags(relay))).address, [100]);
    expect([...new Set(sizes([...relay.up, ...relay.down]))]).toEqual([1400]);
  });

  test('sends no stream to a server that does not answer, and ends', async () => {
    const silent = await udpPeer();
    expect(await winnow(flags(silent))).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('winnow: the server does not answer a datagram link'),
    });
    expect(silent.inbox.length).toBeLessThan(25);
  });
});

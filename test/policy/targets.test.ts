// Every server here has fake sockets, so none of these addresses is really dialled.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { configSchema } from '../../src/config/schema.ts';
import { METRICS } from '../../src/engine/metrics/snapshot.ts';
import { isInternalPort } from '../../src/net/internal-ports.ts';
import { ROOT } from '../helpers/cli.ts';
import { start } from '../helpers/engine.ts';
import { fakeResolver, fakeSockets } from '../helpers/fake-sockets.ts';
import { eventually, tcpClient, tempFolder, udpPeer } from '../helpers/net.ts';
import {
  authority,
  BIND,
  CONNECT,
  httpHead,
  PROXY,
  socks4Reply,
  socks4Request,
  socks5Ask,
  socks5Associate,
  socks5Greeting,
  socks5Request,
} from '../helpers/socks.ts';
import { CASES, clientOf, inboundOf, OTHERS } from './inbounds.ts';

const PUBLIC = { host: '203.0.113.9', port: 80 };
const LOCAL_HOSTS = [
  '127.0.0.1',
  '127.9.9.9',
  '0.0.0.0',
  '::1',
  '::',
  '::ffff:127.0.0.1',
  '64:ff9b::7f00:1',
  'self.test',
];
const PRIVATE = [...LOCAL_HOSTS, '10.0.0.1', '169.254.169.254', 'fd00:ec2::254', '2002:a9fe:a9fe::', 'inner.test'].map(
  (host) => ({ host, port: 80 }),
);
const CONTROL = { metrics: { listen: '127.0.0.1:0' }, manager: { listen: '127.0.0.1:0' } };
const resolver = fakeResolver({ 'self.test': { 4: ['127.0.0.1'] }, 'inner.test': { 4: ['169.254.169.254'] } });

async function guarded(config) {
  const sockets = fakeSockets();
  const server = await start(config, { sockets, resolver });
  const counted = (event, count) => eventually(() => expect(server.counters.snapshot()[event]).toBe(count), 15_000);
  return { server, sockets, counted };
}

const controlTargets = (server) =>
  [METRICS, '(manager)'].flatMap((name) => LOCAL_HOSTS.map((host) => ({ host, port: server.address(name).port })));

/** Without waiting for a reply, which some protocols give at once and others never. */
async function request(proxy, target) {
  (await tcpClient(proxy)).write(Buffer.concat([socks5Greeting(), socks5Request(CONNECT, target), Buffer.from('x')]));
}

test('every type of inbound is covered here', () => {
  const types = configSchema.shape.inbounds.unwrap().valueType.options.map(({ shape }) => shape.type.value);
  expect(new Set([...CASES.map(({ type }) => type), ...Object.keys(OTHERS)])).toEqual(new Set(types));
});

test('no inbound has a way out but its router', () => {
  const folders = new Set(['protocols', ...Object.values(OTHERS), 'device/intercept', 'shaping/link']);
  const dialling = [...folders].flatMap((folder) =>
    readdirSync(join(ROOT, 'src', folder), { recursive: true })
      .map((name) => join(folder, name))
      .filter((file) => /(?<!\.test)\.ts$/.test(file))
      .filter((file) =>
        /createDirect|sockets\.connect|connectTcp|(?<!\.|private |async )\bfetch\(|\b(connect|createSocket)\b[^;]*'node:(net|dgram)'/.test(
          readFileSync(join(ROOT, 'src', file), 'utf8'),
        ),
      ),
  );
  // The system's resolver, which asks the machine's own name servers.
  expect(dialling).toEqual(['routing/dns/system.ts']);
});

for (const allowPrivate of [false, true]) {
  const what = allowPrivate ? 'control listeners, though private targets are allowed' : 'private targets';

  test.each(CASES)(`$type, $way, refuses ${what}`, async (each) => {
    const { server, sockets, counted } = await guarded({
      ...CONTROL,
      inbounds: { in: inboundOf(each, { allowPrivate }) },
    });
    const refused = allowPrivate ? controlTargets(server) : PRIVATE;
    const allowed = allowPrivate ? { host: '10.0.0.1', port: 80 } : PUBLIC;
    const client = await clientOf(each, server);
    await client.warmedUp();
    const proxy = client.address('proxy');

    for (const target of [...refused, allowed]) await request(proxy, target);
    await counted('tcp.refused', refused.length);
    await eventually(() => expect(sockets.dialled()).toEqual([allowed.host]), 15_000);
    if (!each.udp) return;

    const association = await socks5Associate(proxy);
    // The first may be lost while the way is being opened.
    await eventually(() => {
      association.send('first', allowed);
      expect(sockets.sent()).not.toEqual([]);
    }, 15_000);
    for (const target of refused) association.send('refused', target);
    await eventually(
      () => expect(server.counters.snapshot()['udp.dropped']).toBeGreaterThanOrEqual(refused.length),
      15_000,
    );
    expect(new Set(sockets.sent())).toEqual(new Set([`first to ${allowed.host}`]));
  });
}

test('a tunnel is held to the policy too', async () => {
  const targets = [...PRIVATE, PUBLIC];
  const tunnelTo = (target) => ({
    type: 'tunnel',
    listen: '127.0.0.1:0',
    allowPrivate: false,
    target: authority(target),
  });
  const inbounds = Object.fromEntries(targets.map((target, index) => [`to${index}`, tunnelTo(target)]));
  const { server, sockets, counted } = await guarded({ inbounds });
  const udp = await udpPeer();
  for (const name of Object.keys(inbounds)) {
    // The reset may come before the connection is seen to be made.
    await tcpClient(server.address(name)).then(
      (peer) => peer.write('x'),
      () => {},
    );
    udp.send(Buffer.from('x'), server.address(name));
  }
  await counted('tcp.refused', PRIVATE.length);
  await counted('udp.dropped', PRIVATE.length);
  await eventually(() => expect([sockets.dialled(), sockets.sent()]).toEqual([[PUBLIC.host], [`x to ${PUBLIC.host}`]]));
});

test('BIND, SOCKS4 and plain HTTP requests are held to it', async () => {
  const { server, sockets } = await guarded({
    inbounds: { in: { ...PROXY, allowPrivate: false, commands: ['connect', 'bind'] } },
  });
  const proxy = server.address('in');
  for (const host of ['169.254.169.254', 'inner.test']) {
    const target = { host, port: 80 };
    expect((await socks5Ask(proxy, BIND, target)).reply.code).toBe(2);
    const [old, web] = [await tcpClient(proxy), await tcpClient(proxy)];
    old.write(socks4Request(CONNECT, target));
    expect((await socks4Reply(old)).code).toBe(91);
    web.write(`GET http://${host}/ HTTP/1.1\r\nHost: ${host}\r\n\r\n`);
    expect((await httpHead(web)).status).toBe(403);
  }
  expect(sockets.dialled()).toEqual([]);
});

const NEXT_HOP = { type: 'socks5', server: '203.0.113.1:1080' };
const SPELLINGS = [
  ...['localhost', 'LocalHost.', 'a.localhost', 'localhost..', 'ip6-localhost', 'localhost.localdomain', '2130706433'],
  ...[
    '0x7f.1',
    '0177.0.0.1',
    '127.1',
    '127.0.0.1.',
    '[::1]',
    '[127.0.0.1]',
    '::1%lo',
    'a@127.0.0.1#.test',
    '127.0.0.1/a',
  ],
];

test.each([false, true])('no odd spelling is handed to a further proxy (allowPrivate: %s)', async (allowPrivate) => {
  const inbounds = { in: { ...PROXY, allowPrivate } };
  const { server, sockets, counted } = await guarded({
    ...CONTROL,
    inbounds,
    outbounds: { next: NEXT_HOP },
    default: 'next',
  });
  const port = allowPrivate ? server.address(METRICS).port : 80;
  // As names, whatever they look like.
  for (const host of SPELLINGS) {
    const peer = await tcpClient(server.address('in'));
    peer.write(Buffer.of(5, 1, 0, 5, 1, 0, 3, host.length, ...Buffer.from(host), port >> 8, port & 0xff));
  }
  await counted('tcp.refused', SPELLINGS.length);
  await request(server.address('in'), { host: 'example.test', port: 80 });
  await eventually(() => expect(sockets.dialled()).toEqual(['203.0.113.1']));
});

test.each([
  ['a rule', { rules: [{ rewrite: '127.0.0.1' }] }],
  ['a direct outbound', { outbounds: { out: { type: 'direct', rewrite: '127.0.0.1' } }, default: 'out' }],
  ['a proxy outbound', { outbounds: { out: { ...NEXT_HOP, rewrite: '127.0.0.1' } }, default: 'out' }],
])('the rewrite of %s does not lead to a control listener', async (_, routing) => {
  const { server, sockets } = await guarded({ ...CONTROL, ...routing, inbounds: { in: PROXY } });
  const { reply } = await socks5Ask(server.address('in'), CONNECT, { ...PUBLIC, port: server.address(METRICS).port });
  expect([reply.code, sockets.dialled()]).toEqual([2, []]);
});

test("a plugin's loopback port is refused while the plugin has it", async () => {
  const report = join(tempFolder(), 'report');
  const args = [join(ROOT, 'test/helpers/plugin.js')];
  const carriers = [{ type: 'plugin', program: process.execPath, args, options: `server;report=${report}` }];
  const { server, sockets } = await guarded({
    inbounds: { in: PROXY, behind: inboundOf(CASES[0], { carriers, network: 'tcp' }) },
  });
  const port = Number(JSON.parse(readFileSync(report, 'utf8')).env.SS_LOCAL_PORT);
  const { reply } = await socks5Ask(server.address('in'), CONNECT, { host: '127.0.0.1', port });
  expect([reply.code, sockets.dialled()]).toEqual([2, []]);
  await server.stop();
  await eventually(() => expect(isInternalPort(port)).toBe(false));
});

// blinksocks's files, run on both sides by us.
import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { clientFile, presetsOf, runFile, serverFile } from '../helpers/blinksocks.ts';
import { fileWith, refusalOf, translated } from '../helpers/dialects.ts';
import { seededBytes, tcpClient, tcpEcho, tcpServer, udpEcho } from '../helpers/net.ts';
import { socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { certificate } from '../helpers/tls.ts';

const USUAL = 'ss-base obfs-random-padding ss-stream-cipher:aes-128-ctr';
const SEALED = 'ss-base obfs-random-padding ss-aead-cipher';
const linkOf = (chain, rest = {}) => ({ presets: presetsOf(chain), ...rest });

async function startBoth(link, settings = {}) {
  const server = await runFile({ ...serverFile(link), ...settings });
  const client = await runFile(clientFile(link, server.address('server').port));
  return { server, proxy: client.address('local') };
}

async function expectEcho(proxy, target, size = 100) {
  const [app, bytes] = [await socks5Connect(proxy, target), seededBytes(size, size)];
  app.write(bytes);
  expect((await app.read(size)).equals(bytes)).toBe(true);
}

test.each([
  ['tcp', USUAL, false],
  ['tcp', 'ss-base aead-random-cipher:aes-128-gcm obfs-tls1.2-ticket', false],
  ['tls', 'ss-base ss-aead-cipher obfs-tls1.2-ticket', true],
  ['ws', 'ss-base ss-aead-cipher', false],
  ['wss', 'ss-base obfs-http', true],
  ['h2', SEALED, true],
])('%s with %s, mux %s', async (scheme, chain, mux) => {
  const { proxy } = await startBoth(linkOf(chain, { scheme, mux, tls: certificate() }));
  const echo = await tcpEcho();
  await Promise.all([1, 70_000, 1_000_000].map((size) => expectEcho(proxy, echo, size)));
  const speaksFirst = await socks5Connect(proxy, await tcpServer((socket) => socket.end('220 ready')));
  expect(String(await speaksFirst.rest())).toBe('220 ready');
});

test.each([USUAL, 'base-auth:sha256 ss-aead-cipher:aes-256-ccm'])('%s carries datagrams', async (chain) => {
  const app = await socks5Associate((await startBoth(linkOf(chain))).proxy);
  const echoes = [await udpEcho(), await udpEcho()];
  for (const { host, port } of [...echoes, ...echoes, ...echoes]) {
    app.send('ping', { host, port });
    expect(await app.next(15_000)).toEqual({ bytes: Buffer.from('ping'), host, port });
  }
});

test.each([SEALED, 'ss-base ss-aead-cipher'])(
  'with %s, redirect gets every byte of a visitor and a replay',
  async (chain) => {
    const [link, site] = [linkOf(chain), await tcpEcho()];
    const address = (await runFile({ ...serverFile(link), redirect: `127.0.0.1:${site.port}` })).address('server');
    const recorded = [];
    const tap = await tcpServer((socket) => {
      const onward = connect(address.port, address.host).on('error', () => {});
      socket.on('data', (bytes) => recorded.push(bytes)).on('close', () => onward.destroy());
      socket.pipe(onward).pipe(socket);
    });
    await expectEcho((await runFile(clientFile(link, tap.port))).address('local'), await tcpEcho());
    for (const bytes of [Buffer.from('GET / HTTP/1.1\r\n\r\n'), Buffer.concat(recorded)]) {
      const visitor = await tcpClient(address);
      visitor.write(bytes);
      expect(await visitor.read(bytes.length)).toEqual(bytes);
    }
  },
);

const aclOf = (...lines) => ({ acl: true, acl_conf: fileWith(lines.join('\r\n'), 'acl.txt') });

test('the last matching line of the ACL decides about a target', async () => {
  const [open, banned] = [await tcpEcho(), await tcpEcho()];
  const acl = aclOf('target.test 1 # all its ports', `target.test:${open.port} 0`);
  const { proxy } = await startBoth(linkOf(SEALED), acl);
  await expectEcho(proxy, { host: 'target.test', port: open.port });
  const app = await socks5Connect(proxy, { host: 'target.test', port: banned.port });
  expect([(await app.rest()).length, banned.connections.length]).toEqual([0, 0]);
});

test('the ACL takes an IPv6 address that starts with ::', async () => {
  const { config } = await translated({ ...serverFile(linkOf(SEALED)), ...aclOf('::1 1', '::ffff:10.0.0.1 1') });
  expect(config.inbounds.server.limits).toEqual({ ban: ['::1/128', '10.0.0.1/32'] });
  expect(config.rules).toEqual([{ cidr: ['10.0.0.1/32', '::1/128'], use: 'block' }]);
});

test('an empty ACL is refused', async () => {
  expect(await refusalOf({ ...serverFile(linkOf(SEALED)), ...aclOf() })).toContain('this ACL is empty');
});

test('the ACL bans clients, and its speeds for a client and a target both hold', async () => {
  const acl = aclOf('10.0.0.0/8 1', '10.128.0.0/9 0 1K', 'a.test 0 2K 1M', 'b.test yes');
  const { config, warnings } = await translated({ ...serverFile(linkOf(SEALED)), ...acl });
  expect(config.inbounds.server.limits).toEqual({ ban: ['10.0.0.0/9'] });
  expect(config.rules[0]).toMatchObject({ source: ['10.128.0.0/9'], exactDomain: ['a.test'] });
  expect(config.outbounds[config.rules[0].use].speed).toEqual({ up: '1024B/s', down: '1048576B/s' });
  expect(warnings.join('\n')).toMatch(/acl\.txt:4.*skipped/);
});

test.each([
  ['ss-base ssr-auth-chain-a', 'ssr-auth-chain-a is ShadowsocksR'],
  ['v2ray-vmess', 'v2ray-vmess is VMess'],
  ['ss-base ./mine.js', 'none is loaded'],
  ['ss-aead-cipher', 'has to name the target'],
  ['ss-base ss-aead-cipher:rot13', 'the method of ss-aead-cipher is one of'],
])('%s is refused', async (chain, message) => {
  expect(await refusalOf(serverFile(linkOf(chain)))).toContain(message);
});

test.each([
  [USUAL, ['authenticate no data']],
  ['ss-base', ['anyone can use the server']],
  [SEALED, []],
])('%s is warned of as %j', async (chain, messages) => {
  const { log } = await runFile(serverFile(linkOf(chain)));
  const warnings = log.lines.filter(({ network }) => network === 'tcp').map(({ message }) => message);
  expect(warnings.filter((text) => text.includes('presets'))).toEqual(
    messages.map((text) => expect.stringContaining(text)),
  );
});

test('datagrams do not go in the clear beside encrypted connections', async () => {
  const { config, warnings } = await translated(clientFile(linkOf('ss-base aead-random-cipher:aes-128-gcm'), 1));
  expect(config.outbounds.server.network).toBe('tcp');
  expect(warnings.join('\n')).toContain('UDP is off');
});

test("a client's login, its forward, and the older list of servers", async () => {
  const { server } = clientFile(linkOf(SEALED), 1);
  const local = async (service) => (await translated({ service, server })).config.inbounds.local;
  expect(await local('http://ann:pw@127.0.0.1:8080')).toMatchObject({ users: [{ name: 'ann', password: 'pw' }] });
  expect(await local('tcp://127.0.0.1:22?forward=a.test:22')).toMatchObject({ type: 'tunnel', target: 'a.test:22' });
  const servers = [{ enabled: false }, { ...server, enabled: true }];
  const { config, readAs } = await translated({ service: 'socks://127.0.0.1:1080', servers });
  expect([readAs, config.outbounds.server.server]).toEqual(['blinksocks, a client', '127.0.0.1:1']);
});

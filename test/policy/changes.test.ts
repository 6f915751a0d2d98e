import { expect, test } from 'vitest';
import { checkConfig } from '../../src/engine/check.ts';
import { presetsOf, serverFile } from '../helpers/blinksocks.ts';
import { refusalOf, translated } from '../helpers/dialects.ts';
import { start } from '../helpers/engine.ts';
import { eventually, memoryLog, tcpEcho } from '../helpers/net.ts';
import { PROXY, socks5Connect, USER } from '../helpers/socks.ts';
import { CASES, clientOf, inboundOf } from './inbounds.ts';

async function expectAlive(peer) {
  peer.write('ping');
  expect(String(await peer.read(4))).toBe('ping');
  return peer;
}

const expectEnded = ({ socket }) =>
  eventually(() => expect(socket.destroyed || socket.readableEnded).toBe(true), 15_000);

test.each([
  ['name', () => ({ domain: ['target.test'] })],
  ['name and port', ({ port }) => ({ port: [port], domain: ['target.test'] })],
  ['network', () => ({ cidr: ['127.0.0.1'], resolve: true })],
])('a new block by %s ends the connections that it covers, and no others', async (_, conditions) => {
  const [blocked, other] = [await tcpEcho(), await tcpEcho('127.0.0.2')];
  const config = { inbounds: { in: inboundOf(CASES[0], { allowPrivate: true }) } };
  const server = await start(config);
  const proxy = (await clientOf(CASES[0], server)).address('proxy');
  const ending = await expectAlive(await socks5Connect(proxy, { host: 'target.test', port: blocked.port }));
  const staying = await expectAlive(await socks5Connect(proxy, other));
  await server.reload({ ...config, rules: [{ ...conditions(blocked), use: 'block' }] });
  await expectEnded(ending);
  await expectAlive(staying);
});

test('a user who is removed from one inbound loses the connections there alone', async () => {
  const echo = await tcpEcho();
  const inbound = { ...PROXY, users: [USER] };
  const server = await start({ inbounds: { a: inbound, b: inbound, renamed: inbound } });
  const open = async (name) => expectAlive(await socks5Connect(server.address(name), echo, { user: USER }));
  const [a, b, renamed] = [await open('a'), await open('b'), await open('renamed')];
  await server.reload({ inbounds: { a: { ...PROXY, users: [{ name: 'bo', password: 'other' }] }, b: inbound } });
  await expectEnded(a);
  await expectAlive(b);
  await expectAlive(renamed);
});

test.each([
  ['127.0.0.1:1080', ':1080', {}, true],
  ['0.0.0.0:1080', '127.0.0.1:1080', {}, true],
  ['0.0.0.0:1080', '[::]:1080', {}, true],
  ['[::1]:1080', '[::]:1080', { ipv6Only: true }, true],
  ['0.0.0.0:1080', '[::]:1080', { ipv6Only: true }, false],
  ['0.0.0.0:1080', '[::1]:1080', {}, false],
  ['127.0.0.1:1080', '127.0.0.2:1080', {}, false],
])('a check of %s beside %s %j finds a clash: %s', async (first, second, socket, clashes) => {
  const inbounds = { a: { type: 'proxy', listen: first }, b: { type: 'proxy', listen: second, socket } };
  const problem = await checkConfig({ inbounds }, memoryLog()).catch(({ message }) => message);
  expect(problem).toBe(clashes ? 'the inbound "a" has that port' : undefined);
});

test("blinksocks's stream ciphers need the same consent as any other", async () => {
  const fileOf = (chain) => serverFile({ presets: presetsOf(chain) });
  for (const chain of ['ss-base ss-stream-cipher', 'ss-base ss-stream-cipher aead-random-cipher:aes-128-gcm']) {
    expect(await refusalOf(fileOf(chain))).toMatch(
      /presets\[1\]: aes-256-ctr is a stream cipher.*--allow-stream-ciphers/,
    );
    const { config } = await translated(fileOf(chain), { allows: { streamCiphers: true, plugins: [] } });
    expect(config.inbounds.server.allowStreamCipher).toBe(true);
  }
  await translated(fileOf('ss-base ss-stream-cipher ss-aead-cipher'));
  const inbound = {
    type: 'blinksocks',
    listen: '127.0.0.1:0',
    key: 'k',
    presets: presetsOf('ss-base ss-stream-cipher'),
  };
  await expect(start({ inbounds: { inbound } })).rejects.toThrow('is a stream cipher');
});

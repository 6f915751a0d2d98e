import { createCipheriv } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { loadStreamCipher } from '../src/crypto/stream-ciphers.ts';
import { encodeAddress } from '../src/net/address.ts';
import { formatLink, outboundFromLink, parseLink } from '../src/protocols/shadowsocks/link.ts';
import { findMethod, STREAM_METHODS } from '../src/protocols/shadowsocks/methods.ts';
import { parseSecret } from '../src/protocols/shadowsocks/secret.ts';
import { expectEcho } from './helpers/cli.ts';
import { startClient, startServer } from './helpers/engine.ts';
import { eventually, seededBytes, tcpClient, tcpEcho, tcpServer, tempFolder, udpEcho, udpPeer } from './helpers/net.ts';
import { keyOf } from './helpers/shadowsocks.ts';
import { socks5Associate, socks5Connect } from './helpers/socks.ts';

const MASTER = seededBytes('master', 32);
const KEY = { method: 'aes-256-cfb', key: MASTER.toString('base64url'), allowStreamCipher: true };

function encrypted(seed, ...parts) {
  const iv = seededBytes(seed, 16);
  return Buffer.concat([iv, createCipheriv(KEY.method, MASTER, iv).update(Buffer.concat(parts))]);
}

const request = (seed, target) => encrypted(seed, encodeAddress(target), Buffer.from('hello'));

async function expectSilence(server, bytes) {
  const probe = await tcpClient(server.address('ss'));
  probe.socket.end(bytes);
  expect([(await probe.rest()).length, probe.state]).toEqual([0, 'end']);
}

test.each(STREAM_METHODS)('$name gives the same bytes however they are cut', async ({ name, keyBytes, ivBytes }) => {
  const cipher = await loadStreamCipher(name, seededBytes('key', keyBytes));
  const iv = seededBytes('iv', ivBytes);
  fc.assert(
    fc.property(
      fc.array(fc.uint8Array({ maxLength: 150, size: 'max' }).map((bytes) => Buffer.from(bytes))),
      (pieces) => {
        const [plain, bytes] = [Buffer.concat(pieces), Buffer.concat(pieces.map(cipher(iv, 'encrypt')))];
        return bytes.equals(cipher(iv, 'encrypt')(plain)) && cipher(iv, 'decrypt')(bytes).equals(plain);
      },
    ),
    { seed: 1, numRuns: 30 },
  );
});

test.each(['aes-128-ctr', 'chacha20', 'salsa20', 'bf-cfb', 'rc4-md5'])('%s carries TCP and UDP', async (method) => {
  const key = { method, password: 'old', allowStreamCipher: true };
  const server = await startServer([key]);
  const proxy = (await startClient(server.address('ss'), key)).address('proxy');
  await expectEcho(proxy);
  const speaksFirst = await socks5Connect(proxy, await tcpServer((socket) => socket.end('220')));
  expect(String(await speaksFirst.rest())).toBe('220');
  const app = await socks5Associate(proxy);
  app.send('ping', await udpEcho());
  expect(String((await app.next()).bytes)).toBe('ping');
  expect(server.log.lines).toContainEqual(expect.objectContaining({ level: 'warn', method }));
});

test('a request cut at every byte works once, and then meets silence, after a restart too', async () => {
  const [echo, stateFolder] = [await tcpEcho(), tempFolder()];
  const server = await startServer([KEY], {}, { stateFolder });
  const app = await tcpClient(server.address('ss'));
  await app.trickle(request('one', echo));
  const response = await app.read(16 + 5);
  await expectSilence(server, request('one', echo));
  await server.stop();

  const next = await startServer([KEY], {}, { stateFolder });
  await expectSilence(next, request('one', echo));
  const iv = response.subarray(0, 16);
  await expectSilence(next, Buffer.concat([iv, createCipheriv(KEY.method, MASTER, iv).update(encodeAddress(echo))]));
  expect(echo.connections).toHaveLength(1);
});

test('a bad opening meets silence', async () => {
  const server = await startServer([KEY]);
  const wrongType = encrypted('type', Buffer.of(9), Buffer.alloc(20_000));
  for (const length of [1, 16, 17, 50, 20_000]) await expectSilence(server, wrongType.subarray(0, length));
  await expectSilence(server, encrypted('name', Buffer.of(3, 2, 0, 0, 0, 80)));
});

test("a datagram is refused if its IV was any other datagram's or a connection's", async () => {
  const [server, echo, app] = [await startServer([KEY]), await udpEcho(), await udpPeer()];
  const connection = await tcpClient(server.address('ss'));
  connection.write(request('stream', await tcpEcho()));
  await connection.read(16);

  app.send(request('first', echo), server.address('ss'));
  const reply = (await app.next()).bytes;
  for (const bytes of [request('first', echo), reply, request('stream', echo), request('last', echo)]) {
    app.send(bytes, server.address('ss'));
  }
  await app.next();
  expect(server.counters.get('shadowsocks.replayedDatagram')).toBe(3);
  expect(echo.inbox).toHaveLength(2);
  await expectSilence(server, request('first', await tcpEcho()));
});

test('a client refuses its own request as a response', async () => {
  const [mirror, target] = [await tcpEcho(), await tcpEcho()];
  const app = await socks5Connect((await startClient(mirror, KEY)).address('proxy'), target);
  await eventually(() => expect(app.state).toBe('ECONNRESET'));
  expect(app.unread).toBe(0);
});

test.each([
  [[{ method: 'AES-256-CFB', password: 'old' }], /without the password.*allowStreamCipher/],
  [[keyOf('aes-256-gcm'), KEY], /cannot share a port/],
  [[KEY, KEY], /cannot share a port/],
  ...['table', 'rc4', 'cast5-cfb', 'des-cfb', 'idea-cfb', 'rc2-cfb', 'seed-cfb', 'aes-256-cfb-auth'].map((method) => [
    [{ ...KEY, method }],
    new RegExp(`${method}.*obsolete`),
  ]),
  [[{ ...KEY, password: 'too' }], /a password or a key, not both/],
  [[{ ...KEY, key: 'c2hvcnQ' }], /a key that is 32 bytes/],
  [[{ method: 'aes-128-gcm', key: 'not base64, though long enough' }], /a key that is 16 bytes/],
])('%j is refused', async (keys, message) => {
  await expect(startServer(keys)).rejects.toThrow(message);
});

test('no key is made for a stream cipher, and a link with one is read but used only on request', () => {
  for (const { name } of STREAM_METHODS) expect(() => findMethod(name)).toThrow('is a stream cipher');
  const link = parseLink(formatLink({ host: '127.0.0.1', port: 9, method: 'RC4-MD5', password: 'old' }));
  expect(() => outboundFromLink(link)).toThrow('--allow-stream-ciphers');
  expect(outboundFromLink(link, { streamCiphers: true, plugins: [] })).toMatchObject({
    method: 'rc4-md5',
    allowStreamCipher: true,
  });
});

test('a raw key stands for the password that it was derived from, and changing it ends its connections', async () => {
  const { method, password } = keyOf('aes-256-gcm');
  const raw = { method, key: parseSecret(method, password).key.toString('base64') };
  await expectEcho(
    (await startClient((await startServer([{ method, password }])).address('ss'), raw)).address('proxy'),
  );

  const server = await startServer([raw]);
  const client = await startClient(server.address('ss'), { method, password });
  const app = await socks5Connect(client.address('proxy'), await tcpEcho());
  app.write('a');
  await app.read(1);
  const keys = [{ id: 'user0', method, key: KEY.key }];
  await server.reload({ inbounds: { ss: { type: 'shadowsocks', listen: '127.0.0.1:0', allowPrivate: true, keys } } });
  await eventually(() => expect(app.state).toBe('ECONNRESET'));
});

// Where a server's certificate comes from, and how a client knows it.
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import tls from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { configSchema } from '../../src/config/schema.ts';
import { checkConfig } from '../../src/engine/check.ts';
import { start } from '../helpers/engine.ts';
import { startChain, startHop } from '../helpers/hops.ts';
import { eventually, memoryLog, tcpEcho, tcpServer, tempFolder } from '../helpers/net.ts';
import { authority, CONNECT, PROXY, socks5Ask } from '../helpers/socks.ts';
import { certificate } from '../helpers/tls.ts';

const SELF_SIGNED = { carriers: [{ type: 'tls', selfSigned: true }] };
const serving = (keys) => ({ inbounds: { a: { ...PROXY, carriers: [{ type: 'tls', ...keys }] } } });
const pinOf = ({ engine }) => engine.log.lines.find(({ pin }) => pin).pin;
const warnings = ({ log }) => log.lines.flatMap(({ level, message }) => (level === 'warn' ? message : [])).join();

async function reaches({ outbound }, trust) {
  const { proxy } = await startChain([{ ...outbound, carriers: [{ type: 'tls', ...trust }] }]);
  const target = await tcpEcho();
  const { code } = (await socks5Ask(proxy, CONNECT, target)).reply;
  if (code !== 0) expect(target.connections).toEqual([]);
  return code === 0;
}

test('a self-signed certificate is kept privately, and only its logged pin admits it', async () => {
  const stateFolder = tempFolder();
  const file = join(stateFolder, 'self-signed.pem');
  const first = await startHop('socks5', SELF_SIGNED, { stateFolder });
  await first.engine.stop();
  const hop = await startHop('socks5', SELF_SIGNED, { stateFolder });
  const { fingerprint256 } = new X509Certificate(readFileSync(file));
  expect([pinOf(hop), statSync(file).mode & 0o777]).toEqual([pinOf(first), 0o600]);
  expect(await reaches(hop, { pin: pinOf(first), serverName: 'any.test' })).toBe(true);
  expect(await reaches(hop, { pin: fingerprint256, fingerprint: 'chrome-like' })).toBe(true);
  expect(await reaches(hop, { pin: '0'.repeat(64) })).toBe(false);
  expect(await reaches(hop, {})).toBe(false);
  expect(await reaches(hop, { fingerprint: 'chrome-like' })).toBe(false);

  await hop.engine.stop();
  writeFileSync(file, 'damaged');
  await expect(startHop('socks5', SELF_SIGNED, { stateFolder })).rejects.toThrow('delete it for a new pin');
  expect(readFileSync(file, 'utf8')).toBe('damaged');
});

test('without a data folder the pin outlasts a reload, and the log warns', async () => {
  const engine = await start(serving({ selfSigned: true }));
  await engine.reload(serving({ selfSigned: true, alpn: ['h2'] }));
  const [before, after] = engine.log.lines.flatMap(({ pin }) => pin ?? []);
  expect([after, warnings(engine)]).toEqual([before, expect.stringContaining('the pin will change')]);
});

test('caText trusts as ca does, and insecure trusts all but says so', async () => {
  const hop = await startHop('https');
  expect(await reaches(hop, { caText: String(hop.tls.pems.cert) })).toBe(true);
  expect(await reaches(hop, { caText: String(certificate().pems.cert) })).toBe(false);
  expect(await reaches(hop, { insecure: true })).toBe(true);
  expect(await reaches(hop, { insecure: false })).toBe(false);
  const client = await startChain([{ ...hop.outbound, carriers: [{ type: 'tls', insecure: true }] }]);
  expect(warnings(client)).toContain('not verified');
});

test('a server agrees to its own first choice of protocol', async () => {
  const { cert, key, pems } = certificate();
  const engine = await start(serving({ cert, key, alpn: ['b', 'a'] }));
  const socket = tls.connect({ ...engine.address('a'), ca: pems.cert, ALPNProtocols: ['a', 'b'] });
  onTestFinished(() => socket.destroy());
  await once(socket, 'secureConnect');
  expect(socket.alpnProtocol).toBe('b');
});

test('a check and a refused config ask no authority, and a running one does', async () => {
  const directory = await tcpServer((socket) => socket.destroy());
  const acme = { hosts: ['target.test'], directory: `https://${authority(directory)}/dir`, listen: '127.0.0.1:0' };
  const [config, stateFolder] = [serving({ acme }), tempFolder()];
  const log = memoryLog();
  await checkConfig(configSchema.parse(config), log);
  const broken = { inbounds: { ...config.inbounds, b: serving({}).inbounds.a } };
  await expect(start(broken, { stateFolder, log })).rejects.toThrow('give one of these');
  expect(log.lines.filter(({ message }) => /certificate/.test(message))).toEqual([]);
  expect(readdirSync(stateFolder)).not.toContain('acme');
  await start(config, { stateFolder });
  await eventually(() => expect(directory.connections).not.toEqual([]));
});

test('options that contradict each other, or cannot be met, are errors', async () => {
  const { cert, key } = certificate();
  await expect(start(serving({ cert, key, selfSigned: true }))).rejects.toThrow('give one of these');
  await expect(start(serving({ cert }))).rejects.toThrow('go together');
  const dialling = (...carriers) => startChain([{ type: 'socks5', server: '127.0.0.1:1', carriers }]);
  for (const [keys, message] of [
    [{ pin: '0'.repeat(64), insecure: true }, 'either "pin" or "insecure"'],
    [{ pin: 'abcd' }, '64 hex digits'],
    [{ caText: 'nothing' }, 'caText holds no certificate'],
    [{ fingerprint: 'chrome' }, 'cannot send an exact browser hello'],
    [{ fingerprint: 'firefox' }, 'cannot send an exact browser hello'],
  ]) {
    await expect(dialling({ type: 'tls', ...keys })).rejects.toThrow(message);
  }
  await expect(dialling({ type: 'tls' }, { type: 'split' })).rejects.toThrow('just before a tls carrier');
  await expect(dialling({ type: 'split', size: [9, 2] }, { type: 'tls' })).rejects.toThrow('smaller number first');
});

test('a paced shape in TLS says at the start, before any traffic, that the event loop paces it', async () => {
  const { outbound } = await startHop('shadowsocks in TLS');
  const client = await startChain([{ ...outbound, shape: 'constant:1mbit' }]);
  await eventually(() => expect(warnings(client)).toContain('an event loop paces this session'));
});

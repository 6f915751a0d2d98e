import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startCli, stop } from './helpers/cli.ts';
import { startClient, startServer } from './helpers/engine.ts';
import { BOB, clientsOf, expectEchoes, flood, limitedProxy, limitsConfig, PLACES } from './helpers/limits.ts';
import { eventually, tcpEcho, tempFolder, udpEcho } from './helpers/net.ts';
import { keyOf } from './helpers/shadowsocks.ts';
import { socks5Associate, socks5Connect } from './helpers/socks.ts';

const BUFFER = 256 * 1024;
const REFUSED = 2;
const record = (name, up, down) => JSON.stringify({ kind: 'key', name, up, down });

test('payload is counted for every key and inbound, TCP and UDP, without any limit', async () => {
  const { connect, associate, engine } = await limitedProxy();
  await expectEchoes(await connect(await tcpEcho(), { user: BOB }), 300_000);
  const udp = await associate();
  const target = await udpEcho();
  udp.send(Buffer.alloc(100), target);
  await udp.next();
  target.send('7 bytes', target.inbox[0]);
  await udp.next();
  expect(Object.fromEntries(engine.usage.all('key'))).toEqual({
    ann: { up: 100, down: 107 },
    bob: { up: 3e5, down: 3e5 },
  });
  expect(engine.usage.of('inbound', 'proxy')).toEqual({ up: 300_100, down: 300_107 });
});

test("10 MB and a download of 1 GB: a Shadowsocks key's TCP and UDP end, over by a buffer at most", async () => {
  const key = keyOf('2022-blake3-aes-256-gcm');
  const server = await startServer([{ ...key, limits: { data: '10MB' } }, keyOf('aes-256-gcm')]);
  const proxyFor = async (own) => (await startClient(server.address('ss'), own)).address('proxy');
  const [proxy, other] = [await proxyFor(key), await proxyFor(keyOf('aes-256-gcm'))];
  const [udp, otherUdp, target] = [await socks5Associate(proxy), await socks5Associate(other), await udpEcho()];
  udp.send(Buffer.from('before'), target);
  await udp.next();
  const [idle, source] = [await socks5Connect(proxy, await tcpEcho()), await flood()];
  await expectEchoes(idle);

  await Promise.all([1, 2, 3].map(async () => (await socks5Connect(proxy, source)).rest()));
  await idle.rest();
  expect(idle.state).toBe('ECONNRESET');
  target.send('late', target.inbox[0]);
  udp.send(Buffer.from('after'), target);
  otherUdp.send(Buffer.from('other'), target);
  await otherUdp.next();
  expect([target.inbox.map(({ bytes }) => String(bytes)), udp.udp.inbox]).toEqual([['before', 'other'], []]);
  const { up, down } = server.usage.of('key', 'user0');
  expect(up + down).toBeGreaterThanOrEqual(10e6);
  expect(up + down).toBeLessThanOrEqual(10e6 + BUFFER);
});

test.each(PLACES)('data of a %s outlasts reloads and restarts, and a change applies at once', async (_, place) => {
  const [stateFolder, echo] = [tempFolder(), await tcpEcho()];
  const first = await limitedProxy(place({ data: '1MB' }), { stateFolder });
  const peer = await first.connect(echo);
  await expectEchoes(peer, 1000);
  await first.change(place({ data: 2000 }));
  await peer.rest();
  expect(peer.state).toBe('ECONNRESET');
  await first.engine.reload({});
  await first.engine.stop();

  const second = await limitedProxy({ users: [BOB] }, { stateFolder });
  await second.change(place({ data: 2000 }));
  expect(await second.ask(echo)).toBe(REFUSED);
  await second.change(place({ data: 2001 }));
  expect(await second.ask(echo)).toBe(0);
});

test("an absent key's usage stays on disk while another's is saved", async () => {
  const stateFolder = tempFolder();
  const file = join(stateFolder, 'usage.jsonl');
  fs.writeFileSync(file, `\ufeff${record('gone', 1, 2)}\r\n\r\n`);
  const { connect, engine } = await limitedProxy({ key: { data: '1MB' } }, { stateFolder });
  for (const who of [{}, { user: BOB }]) await expectEchoes(await connect(await tcpEcho(), who));
  await engine.stop();
  expect(fs.readFileSync(file, 'utf8')).toBe(`${record('gone', 1, 2)}\n${record('ann', 4, 4)}\n`);
  expect(fs.statSync(file).mode & 0o777).toBe(0o600);
});

test('9 MB of 10 MB are still used after kill -9, until their line is deleted', async () => {
  const [data, echo] = [tempFolder(), await tcpEcho()];
  const [config, file] = [join(tempFolder(), 'winnow.json'), join(data, 'usage.jsonl')];
  fs.writeFileSync(config, JSON.stringify(limitsConfig({ key: { data: '10MB' } })));
  const run = () => startCli(['run', config, '--data', data]);
  const first = await run();
  await expectEchoes(await clientsOf(first.address).connect(echo), 4.5e6);
  await eventually(() => expect(fs.readFileSync(file, 'utf8')).toContain(record('ann', 4.5e6, 4.5e6)));
  await stop(first, 'SIGKILL');

  const second = await run();
  const download = await clientsOf(second.address).connect(await flood());
  expect((await download.rest()).length).toBeLessThanOrEqual(1e6 + BUFFER);
  expect(await clientsOf(second.address).ask(echo)).toBe(REFUSED);
  await stop(second);

  fs.writeFileSync(file, '');
  expect(await clientsOf((await run()).address).ask(echo)).toBe(0);
}, 90_000);

test.each([
  ['{"kind":"key","name":"ann","up":', 'is not a record'],
  [record('bob', -1, 0), 'is not a record'],
  [record('ann', 0, 0), 'repeats an earlier name'],
])('a damaged file is refused and left as it is: %s', async (line, fault) => {
  const stateFolder = tempFolder();
  const [file, text] = [join(stateFolder, 'usage.jsonl'), `${record('ann', 5, 5)}\n${line}`];
  fs.writeFileSync(file, text);
  await expect(limitedProxy({}, { stateFolder })).rejects.toThrow(`usage.jsonl:2: this line ${fault}`);
  expect(fs.readFileSync(file, 'utf8')).toBe(text);
});

test('a failure to save is logged, and made up for', async () => {
  const stateFolder = tempFolder();
  const file = join(stateFolder, 'usage.jsonl');
  fs.mkdirSync(`${file}.new`);
  const { connect, engine } = await limitedProxy({ key: { data: '1MB' } }, { stateFolder });
  await expectEchoes(await connect(await tcpEcho()));
  await eventually(() => expect(engine.log.lines.map(({ message }) => message)).toContain('cannot save usage'));
  fs.rmdirSync(`${file}.new`);
  await eventually(() => expect(fs.readFileSync(file, 'utf8')).toBe(`${record('ann', 4, 4)}\n`));
});

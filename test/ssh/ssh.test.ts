import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import ssh2 from 'ssh2';
import { expect, onTestFinished, test } from 'vitest';
import { bundleSsh2 } from '../../scripts/bundle-ssh2.js';
import { expandOutbound } from '../../src/config/links.ts';
import { startEngine } from '../../src/engine/engine.ts';
import { hostKeyOf, keptHostKey, parsePrivateKey } from '../../src/protocols/ssh/keys.ts';
import { formatSshLink } from '../../src/protocols/ssh/link.ts';
import { start } from '../helpers/engine.ts';
import { eventually, memoryLog, seededBytes, tcpEcho, tcpServer, tempFolder, watch } from '../helpers/net.ts';
import { authority, socks5Connect } from '../helpers/socks.ts';
import { ANN, OSSH, startSshClient, startSshServer } from '../helpers/ssh.ts';

const OTHER_KEY = `SHA256:${'A+/'.repeat(14)}A`;

async function logIn({ host, port }, login = { username: ANN.name, password: ANN.password }) {
  const client = new ssh2.Client().on('error', () => {});
  onTestFinished(() => void client.destroy());
  await new Promise((resolve, reject) => {
    client.on('ready', resolve).on('error', reject);
    client.on('close', () => reject(new Error('closed'))).connect({ host, port, readyTimeout: 0, ...login });
  });
  const ask = (method, ...values) => promisify(client[method]).call(client, ...values);
  return { ask, open: (target) => ask('forwardOut', '127.0.0.1', 0, target.host, target.port) };
}

async function newKey() {
  const folder = tempFolder();
  const { key, fingerprint } = await keptHostKey(folder);
  const publicKey = `${key.type} ${key.getPublicSSH().toString('base64')} ann@home`;
  return { path: join(folder, 'ssh_host_ed25519_key'), key, publicKey, fingerprint };
}

async function expectEcho(proxy) {
  const application = await socks5Connect(proxy, await tcpEcho());
  application.write('ping');
  expect(String(await application.read(4))).toBe('ping');
  return application;
}

test('an obfuscated link carries more than a window each way, half-closes and aborts', async () => {
  const { outbound } = await startSshServer({ carriers: [OSSH] });
  const { proxy } = await startSshClient(formatSshLink({ ...outbound, keyword: OSSH.keyword, prefix: '\x16\x03\xff' }));
  const accepted = [];
  const target = await tcpServer((socket) => accepted.push(watch(socket)));
  const bytes = seededBytes('ssh', 5_000_000);
  for (const isReset of [false, true]) {
    for (const step of [1, -1]) {
      const application = await socks5Connect(proxy, target);
      await eventually(() => expect(accepted).toHaveLength(1));
      const [first, second] = step > 0 ? [application, accepted.pop()] : [accepted.pop(), application];
      if (isReset) {
        second.write('x');
        await first.read(1);
        first.socket.resetAndDestroy();
        await second.rest();
        expect(second.state).toBe('ECONNRESET');
        continue;
      }
      for (const [from, to] of [
        [first, second],
        [second, first],
      ]) {
        from.socket.end(bytes);
        expect([(await to.rest()).equals(bytes), to.state]).toEqual([true, 'end']);
      }
    }
  }
}, 60_000);

test('a lost server resets what it carried, and the next connection logs in again', async () => {
  const { outbound, address } = await startSshServer();
  const sockets = [];
  const middle = await tcpServer((socket) => {
    sockets.push(socket);
    socket.pipe(connect(address).on('error', () => {})).pipe(socket);
  });
  const { proxy } = await startSshClient({ ...outbound, server: authority(middle) });
  const [application] = [await expectEcho(proxy), await expectEcho(proxy)];
  expect(sockets).toHaveLength(1);
  sockets[0].unpipe().end();
  await application.rest();
  expect(application.state).toBe('ECONNRESET');
  await expectEcho(proxy);
  expect(sockets).toHaveLength(2);
});

test('another host key gets no password, a wrong password no connection, and no host key no outbound', async () => {
  const { outbound, engine: server } = await startSshServer();
  const echo = await tcpEcho();
  for (const [change, detail, attempts] of [
    [{ hostKey: OTHER_KEY }, `another host key: ${outbound.hostKey}`, 0],
    [{}, 'refuses this login', 1],
  ]) {
    const { proxy, engine } = await startSshClient({ ...outbound, password: 'wrong', ...change });
    await expect(socks5Connect(proxy, echo)).rejects.toThrow();
    expect(JSON.stringify(engine.log.lines)).toContain(detail);
    expect(server.counters.get('ssh.badCredentials')).toBe(attempts);
  }
  await expect(startSshClient({ ...outbound, hostKey: undefined })).rejects.toThrow();
  await expect(startSshClient({ ...outbound, password: undefined })).rejects.toThrow('a password or a privateKey');
});

test('a public key needs its own signature, and a reload takes it away', async () => {
  const [mine, other, host] = [await newKey(), await newKey(), await newKey()];
  const users = [{ name: 'ann', publicKey: mine.publicKey }];
  const { outbound, address, engine, config } = await startSshServer({ users, hostKey: host.path });
  const login = { ...outbound, password: undefined, privateKey: mine.path, hostKey: host.publicKey };
  const application = await expectEcho((await startSshClient(login)).proxy);
  const forged = Object.assign(Object.create(mine.key), { sign: (data) => other.key.sign(data) });
  for (const attempt of [
    { type: 'publickey', key: forged },
    { type: 'publickey', key: other.key },
    { type: 'password', password: '' },
  ]) {
    await expect(logIn(address, { username: 'ann', authHandler: [{ username: 'ann', ...attempt }] })).rejects.toThrow(
      'authentication',
    );
  }
  await engine.reload({
    inbounds: { ssh: { ...config.inbounds.ssh, users: [{ name: 'ann', publicKey: other.publicKey }] } },
  });
  await application.rest();
  expect(application.state).toBe('ECONNRESET');
});

test('only forwarding is served, under the target policy', async () => {
  const { address } = await startSshServer({ allowPrivate: undefined });
  const { ask, open } = await logIn(address);
  let reached = 0;
  await expect(open(await tcpServer(() => reached++))).rejects.toThrow('open failure');
  for (const request of [
    ['shell'],
    ['exec', 'true'],
    ['sftp'],
    ['openssh_forwardOutStreamLocal', join(tempFolder(), 's')],
  ]) {
    await expect(ask(...request)).rejects.toThrow();
  }
  await expect(ask('forwardIn', '127.0.0.1', 0)).rejects.toThrow('Unable to bind');
  expect(reached).toBe(0);
});

test('attempts and channels are bounded', async () => {
  const { address, engine } = await startSshServer();
  const attempt = (password) => ({ type: 'password', username: 'ann', password });
  const after = (count) => ({
    username: 'ann',
    authHandler: [...Array(count).fill(attempt('no')), attempt(ANN.password)],
  });
  await expect(logIn(address, after(10))).rejects.toThrow();
  const { open } = await logIn(address, after(9));
  const echo = await tcpEcho();
  const channels = [];
  for (let batch = 0; batch < 8; batch++)
    channels.push(...(await Promise.all(Array.from({ length: 64 }, () => open(echo)))));
  await expect(open(echo)).rejects.toThrow('open failure');
  expect(engine.counters.get('ssh.tooManyChannels')).toBe(1);
  channels[0].resume().close();
  await once(channels[0], 'close');
  await eventually(() => open(echo));
}, 60_000);

test('a live key logs in with its id, is counted, and can be withdrawn', async () => {
  const ssh = { type: 'ssh', listen: '127.0.0.1:0', allowPrivate: true, users: [], keyGroup: 'main' };
  const engine = await startEngine({ inbounds: { ssh } }, { log: memoryLog() });
  onTestFinished(() => engine.stop());
  const password = seededBytes('live', 24).toString('base64');
  engine.changeKeys(new Map([['7', { group: 'main', method: 'chacha20-ietf-poly1305', password }]]));
  const { open } = await logIn(engine.address('ssh'), { username: '7', password });
  const echo = await tcpEcho();
  const channel = watch(await open(echo));
  channel.write('ping');
  await channel.read(4);
  expect([...engine.takeUsage().keys()]).toEqual(['7']);
  engine.changeKeys(new Map([['7', undefined]]));
  await channel.rest();
  await expect(open(echo)).rejects.toThrow();
  await expect(logIn(engine.address('ssh'), { username: '7', password })).rejects.toThrow('authentication');
});

test('the host key is kept privately, and a damaged one is not replaced', async () => {
  const stateFolder = tempFolder();
  const { engine, config } = await startSshServer({}, { stateFolder });
  const path = join(stateFolder, 'ssh_host_ed25519_key');
  expect(statSync(path).mode & 0o777).toBe(0o600);
  expect(engine.log.lines).toContainEqual(
    expect.objectContaining({ hostKey: hostKeyOf(readFileSync(path)).fingerprint }),
  );
  const damaged = tempFolder();
  writeFileSync(join(damaged, 'ssh_host_ed25519_key'), 'cut');
  await expect(start(config, { stateFolder: damaged })).rejects.toThrow('cannot use the host key');
});

test('a key file reads alike however it was saved', async () => {
  const { path, fingerprint, publicKey } = await newKey();
  const text = `\ufeff${readFileSync(path, 'utf8').replaceAll('\n', '  \r\n')}\r\n`;
  for (const encoding of ['utf8', 'utf16le'])
    expect(hostKeyOf(Buffer.from(text, encoding)).fingerprint).toBe(fingerprint);
  expect(() => parsePrivateKey(Buffer.from(publicKey))).toThrow('without .pub');
  expect(() => parsePrivateKey(Buffer.alloc(0))).toThrow('no usable');
});

test('links', () => {
  const login = { server: '[::1]:22', username: 'a:b', password: 'p@#?/%&', hostKey: OTHER_KEY };
  expect(expandOutbound(formatSshLink({ ...login, keyword: 'k&=+', name: 'my #1' }))).toEqual({
    type: 'ssh',
    ...login,
    carriers: [{ type: 'ossh', keyword: 'k&=+' }],
  });
  const base = `ssh://a:hunter2@host.test?hostKey=${OTHER_KEY}`;
  expect(expandOutbound(base)).toMatchObject({ server: 'host.test:22', hostKey: OTHER_KEY });
  for (const [link, message] of [
    ['ssh://a:hunter2@host.test', 'needs ?hostKey'],
    ['ssh://a@host.test', 'user:password@'],
    [`${base}&keywort=x`, 'takes only'],
    [`${base}&keyword=`, 'takes only'],
    [`${base}&prefix=x`, 'needs a keyword'],
    [base.slice(0, -1), 'a host key is'],
  ]) {
    expect(() => expandOutbound(link)).toThrow(message);
    expect(() => expandOutbound(link)).not.toThrow('hunter2');
  }
});

test('the bundled copy of ssh2 stands alone', async () => {
  const file = join(tempFolder(), 'library.mjs');
  await bundleSsh2(process.cwd(), file);
  const { Client } = await import(file);
  const { address } = await startSshServer();
  const client = new Client().on('error', () => {});
  onTestFinished(() => void client.destroy());
  const algorithms = { cipher: ['chacha20-poly1305@openssh.com'] };
  client.connect({ ...address, username: ANN.name, password: ANN.password, algorithms });
  await once(client, 'ready');
  expect(readFileSync(file, 'utf8')).not.toMatch(/require\("(cpu-features|[^"]*\.node)"\)/);
});

// biome-ignore-all lint/suspicious/noTemplateCurlyInString: text that must not be taken for a variable
import { writeFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { formatConfig } from '../src/config/variables.ts';
import { formatAddress } from '../src/net/address.ts';
import { spawnCli } from './helpers/cli.ts';
import { saved } from './helpers/config.ts';
import { refusalOf, translated } from './helpers/dialects.ts';
import { start } from './helpers/engine.ts';
import { later } from './helpers/fake-sockets.ts';
import { closedPort, eventually, tcpClient, tcpServer, tempFolder, udpEcho, udpPeer } from './helpers/net.ts';
import { KEY, numberedServer, numberOf, serversUsed, witness } from './helpers/outbounds.ts';
import { PROXY, socks5Associate, socks5Connect } from './helpers/socks.ts';

// A mark takes a privilege to set, and these tests only read and print one.
vi.mock('../src/net/sockets/support.ts', async (actual) => ({ ...(await actual()), obstacleToSteering() {} }));

const method = 'aes-256-gcm';

describe('outline-ss-server', () => {
  const key = (id, secret, more = '') => `{id: ${id}, cipher: AEAD_AES_256_GCM, secret: ${secret}${more}}`;
  const keys = (...pairs) => pairs.map(([id, password]) => ({ id, method, password }));

  test('both forms share a file, ids and secrets keep their text, and the export reads back', async () => {
    const { config, warnings } = await translated(`
keys: [${key('007', '012345', ', port: 9000')}, ${key('1.0', '"${A}"', ', port: 9001')}, ${key('no', '1e3', ', port: 9000')}]
services:
  - listeners:
      - {type: tcp, address: "0.0.0.0:9002"}
      - {type: udp, address: "[::]:9002"}
      - {type: udp, address: "127.0.0.1:9003"}
    keys: [${key('0x1F', '12345678901234567890')}]
    dialer: {fwmark: 0}
`);
    const [type, own] = ['shadowsocks', keys(['0x1F', '12345678901234567890'])];
    expect(config).toEqual({
      inbounds: {
        'port-9000': { type, listen: ':9000', keys: keys(['007', '012345'], ['no', '1e3']) },
        'port-9001': { type, listen: ':9001', keys: keys(['1.0', '${A}']) },
        'port-9002': { type, listen: ':9002', keys: own },
        'port-9003': { type, listen: '127.0.0.1:9003', network: 'udp', keys: own },
      },
    });
    expect(warnings).toEqual([]);
    expect((await translated(formatConfig(config))).config).toEqual(config);
  });

  test('a repeated secret is left out, and a repeated or absent id is told apart', async () => {
    const all = [key('a', 'x'), key('b', 'x'), key('a', 'y'), key('a~2', 'z'), key('', 'w')];
    const { config, warnings } = await translated(
      `services: [{listeners: [{type: tcp, address: ":1"}], keys: [${all}]}]`,
    );
    expect(config.inbounds['port-1'].keys).toEqual(keys(['a', 'x'], ['a~3', 'y'], ['a~2', 'z'], ['~1', 'w']));
    expect(warnings).toHaveLength(3);
  });

  test('a mark applies to its own service alone', async () => {
    const service = (port, fwmark) => ({ listeners: [{ type: 'tcp', address: `:${port}` }], dialer: { fwmark } });
    expect((await translated({ services: [service(1, 0), service(2, 7)] })).config).toMatchObject({
      outbounds: { 'mark-7': { type: 'direct', socket: { mark: 7 } } },
      rules: [{ inbound: ['port-2'], use: 'mark-7' }],
      default: 'direct',
    });
  });

  test.each([
    ['keys:\n- {id: a, port: 1, cipher: none, secret: hunter2}', /^file:2:28: keys\[0\].cipher: .*encrypts nothing/],
    ['keys:\n- {id: a, port: 1, cipher: aes-256-cfb, secret: hunter2}', /stream cipher/],
    [`keys: [${key('a', 'hunter2')}]`, /"port" is missing/],
    [`keys: [${key('a', '""', ', port: 1')}]`, /secret: the password is empty/],
    ['services: [{listeners: [{type: websocket-stream, path: /hunter2}]}]', /"web_server" has to be the id/],
    ['services: [{listeners: [{type: tcp, address: "localhost:1"}]}]', /has to be an IP address/],
    [
      `keys: [${key('a', 'x', ', port: 1')}]\nservices: [{listeners: [{type: udp, address: ":1"}]}]`,
      /^file:2:.* already/,
    ],
  ])('%s is refused', async (text, message) => expect(await refusalOf(text)).toMatch(message));

  test('it runs with no key, and the deletion of the last one closes its port', async () => {
    const address = await closedPort();
    const file = saved('keys: []\n');
    const run = spawnCli(['run', file, '--data', tempFolder()]);
    await run.until(() => run.stderr.includes(' running '));
    const listeners = `[{type: tcp, address: "${formatAddress(address)}"}]`;
    writeFileSync(file, `services: [{listeners: ${listeners}, keys: [${key('a', 'x')}]}]`);
    await eventually(() => tcpClient(address));
    writeFileSync(file, 'services: []\n');
    await eventually(() => expect(tcpClient(address)).rejects.toThrow('ECONNREFUSED'));
    expect(run.child.exitCode).toBe(null);
  });
});

describe('access keys', () => {
  const entry = { server: 'a.test', server_port: 1, method, password: 'hunter2' };
  const outbound = { type: 'shadowsocks', server: 'a.test:1', method, password: 'hunter2' };
  const ss = (endpoint, more = {}) => ({
    $type: 'shadowsocks',
    endpoint,
    cipher: method,
    secret: KEY.password,
    ...more,
  });
  const tcpudp = (tcp, udp) => ({ transport: { $type: 'tcpudp', tcp, udp } });
  const either = (...options) => ({ $type: 'first-supported', options });
  const unknown = { $type: 'pigeon', url: 'wss://a.test/hunter2' };

  test('a plain server never stands in for the transport or the endpoint beside it', async () => {
    const hidden = ss({ $type: 'websocket', url: 'wss://b.test/path' });
    for (const plain of [entry, { servers: [entry] }]) {
      const { config } = await translated({ ...plain, transport: hidden });
      expect(Object.values(config.outbounds)).toMatchObject([{ server: 'b.test:443' }]);
    }
    expect(await refusalOf({ transport: { ...hidden, ...entry } })).toContain('unknown key "server"');
  });

  async function clientOf(content) {
    const { config } = await translated(content);
    return { proxy: (await start({ ...config, inbounds: { proxy: PROXY } })).address('proxy') };
  }

  test.each([
    [{ ...entry, prefix: '\u0016\u00a8' }, { prefix: '\u0016\u00a8' }],
    [`server: a.test\nserver_port: "1"\nmethod: ${method}\npassword: 012345`, { password: '012345' }],
    [`ss://${method}:hunter2@a.test:1?prefix=GET%20#Home`, { prefix: 'GET ' }],
    [{ transport: entry, error: null }, {}],
    [{ transport: `ss://${method}:hunter2@a.test:1` }, {}],
    [{ transport: { endpoint: 'a.test:1', cipher: method, secret: '${A}' } }, { password: '${A}' }],
    [{ version: 1, servers: [{ ...entry, id: 'x', remarks: 'Дом', plugin: '', plugin_opts: '' }], bytes_used: 1 }, {}],
  ])('%j is one server behind a local proxy', async (content, more) => {
    const { config, warnings } = await translated(content);
    expect(config).toEqual({
      inbounds: { proxy: { type: 'proxy', listen: '127.0.0.1:1080' } },
      outbounds: { 'a.test:1': { ...outbound, ...more } },
      default: 'a.test:1',
    });
    expect(warnings).toEqual([]);
  });

  test('TCP goes through two hops in order, and UDP through its own server', async () => {
    const [entering, leaving, forUdp] = await Promise.all([2, 3, 4].map((number) => numberedServer(number)));
    const dialer = ss(undefined, { address: formatAddress(entering) });
    const endpoint = { $type: 'dial', address: formatAddress(leaving), dialer };
    const client = await clientOf(tcpudp(ss(either(unknown, endpoint)), ss(formatAddress(forUdp))));
    const target = await witness();
    expect(await serversUsed(client, target)).toEqual([3]);

    const [app, echo] = [await socks5Associate(client.proxy), await udpEcho()];
    app.send('ping', echo);
    expect(String((await app.next()).bytes)).toBe('ping');
    expect(numberOf(echo.inbox[0].host)).toBe(4);

    await entering.stop();
    await expect(serversUsed(client, target)).rejects.toThrow();
  });

  test('each prefix opens its own salts', async () => {
    const opening = later();
    const [tcp, udp] = [await tcpServer((socket) => socket.once('data', opening.resolve)), await udpPeer()];
    const [up, over] = [
      ss(formatAddress(tcp), { prefix: 'POST ' }),
      ss(formatAddress(udp), { prefix: '\u0097\u0000' }),
    ];
    const { proxy } = await clientOf(tcpudp(up, over));
    (await socks5Connect(proxy, tcp)).write('a');
    expect(String((await opening).subarray(0, 5))).toBe('POST ');
    const app = await socks5Associate(proxy);
    for (const text of ['a', 'a']) app.send(text, udp);
    const salts = [await udp.next(), await udp.next()].map(({ bytes }) => bytes.toString('hex', 0, 32));
    expect(salts.map((salt) => salt.slice(0, 4))).toEqual(['9700', '9700']);
    expect(salts[0]).not.toBe(salts[1]);
  });

  test('a SIP008 list fails over', async () => {
    const servers = [await closedPort(), await numberedServer(2)];
    const list = servers.map(({ host, port }) => ({ server: host, server_port: port, ...KEY }));
    expect(await serversUsed(await clientOf({ version: 1, servers: list }), await witness())).toEqual([2]);
  });

  test("the user's own file may send UDP directly, with a warning", async () => {
    const { config, warnings } = await translated(tcpudp(ss('a.test:1')));
    expect(config.rules).toEqual([{ network: 'udp', use: 'direct' }]);
    expect(warnings).toEqual([expect.stringMatching(/UDP goes through no server/)]);
  });

  test.each([
    [tcpudp(ss(unknown)), /transport.tcp.endpoint: the \$type pigeon is not supported/],
    [tcpudp(either(ss(unknown), { $type: 'direct' }), ss('a.test:1')), /TCP goes through no server/],
    [{ transport: either({ $type: 'new' }, tcpudp(ss('a.test:1')).transport) }, /UDP goes through no server/],
    [{ transport: either({ $type: 'new' }) }, /\$type new is not supported/],
    [tcpudp(ss('a.test:1', { prefx: 'GET' })), /did you mean "prefix"/],
    [tcpudp(ss('a.test')), /is not an address/],
    [tcpudp(ss('a.test:1'), ss('a.test:1', { prefix: 'Я' })), /up to U\+00FF/],
    [{ transport: null }, /this has no value/],
    [{ version: 2, servers: [entry] }, /version: this has to be 1/],
    [{ version: 1, servers: [entry, { ...entry, method: 'rc4-md5' }] }, /servers\[1\]: .*stream cipher/],
    [
      { error: { message: 'Quota\nexceeded\u001b[2J', details: '1 of 1' } },
      /error: Quota exceeded\\u001b\[2J \/ 1 of 1$/,
    ],
  ])('%j is refused', async (content, message) => expect(await refusalOf(content)).toMatch(message));
});

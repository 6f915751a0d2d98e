// Real Brook in both roles. It runs only where WINNOW_BROOK names the program: CI has the recordings alone.
import { chmodSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { describe, expect, test } from 'vitest';
import { formatBrookLink } from '../../../src/protocols/brook/link.ts';
import { brookConfig } from '../../helpers/brook.ts';
import { start } from '../../helpers/engine.ts';
import { seededBytes, tcpEcho, tcpServer, udpEcho } from '../../helpers/net.ts';
import { PROXY, socks5Associate, socks5Connect } from '../../helpers/socks.ts';
import { certificate } from '../../helpers/tls.ts';
import { BROOK, startBrook } from '../../peers/brook.ts';
import { run, TARGET } from '../../peers/process.ts';
import { expectEcho, expectSameBytes, resolver, running } from '../helpers.ts';

const PASSWORD = 'pass wörd & more, long enough';
const INFOS = { clientHKDFInfo: 'up', serverHKDFInfo: 'down' };
const UNSEALED = { withoutBrookProtocol: true };
const SCHEMES = { server: '', wsserver: 'ws://', wssserver: 'wss://', quicserver: 'quic://' };

const CASES = [
  ['server', {}],
  ['server', { udpovertcp: true }],
  ['server', INFOS],
  ['wsserver', {}],
  ['wsserver', UNSEALED],
  ['wssserver', { fragment: '50:100:1:2' }],
  ['wssserver', UNSEALED],
  ['quicserver', {}],
  ['quicserver', { udpoverstream: true }],
  ['quicserver', UNSEALED],
  ['quicserver', { ...UNSEALED, udpoverstream: true }],
];

/** One command line for both servers, and one link for both clients. */
function setUp(kind, options) {
  const tls = kind === 'wssserver' || kind === 'quicserver' ? certificate() : undefined;
  // Brook runs as another user.
  if (tls) for (const path of [dirname(tls.key), tls.key]) chmodSync(path, 0o755);
  const infos = options.clientHKDFInfo ? Object.entries(INFOS).flatMap(([key, value]) => [`--${key}`, value]) : [];
  return {
    infos,
    args: (listen) => [
      ...[...infos, kind, '-p', PASSWORD],
      ...(tls ? ['--domainaddress', listen, '--cert', tls.cert, '--certkey', tls.key] : ['-l', listen]),
      ...(options.withoutBrookProtocol ? ['--withoutBrookProtocol'] : []),
    ],
    link: ({ port }) =>
      formatBrookLink({
        server: `${SCHEMES[kind]}${tls ? 'target.test' : '127.0.0.1'}:${port}`,
        password: PASSWORD,
        ...(tls && { address: `127.0.0.1:${port}`, ca: readFileSync(tls.cert, 'utf8') }),
        ...options,
      }),
  };
}

async function expectTraffic(proxy, kind, options) {
  const [echo, echo6] = [await tcpEcho(TARGET.ipv4), await tcpEcho(TARGET.ipv6)];
  await expectEcho(await socks5Connect(proxy, echo), [1, 2014, 2015, 1_000_001]);
  await expectEcho(await socks5Connect(proxy, echo6), [1000]);
  await expectEcho(await socks5Connect(proxy, { host: TARGET.name, port: echo.port }), [1000]);
  const speaksFirst = await tcpServer((socket) => socket.write('220'), TARGET.ipv4);
  expect(String(await (await socks5Connect(proxy, speaksFirst)).read(3))).toBe('220');

  const app = await socks5Associate(proxy);
  const [far, far6] = [await udpEcho(TARGET.ipv4), await udpEcho(TARGET.ipv6)];
  for (const target of [far, far6, { host: TARGET.name, port: far.port }]) {
    for (const size of [1, 1000, ...(kind === 'quicserver' && !options.udpoverstream ? [] : [9000])]) {
      app.send(seededBytes(size, size), target);
      expectSameBytes((await app.next()).bytes, seededBytes(size, size));
    }
  }
}

describe.runIf(BROOK)('real Brook', () => {
  test.each(CASES)('is the client of our %s %j', async (kind, options) => {
    const { args, link, infos } = setUp(kind, options);
    const server = await start(await brookConfig(args('127.0.0.1:0')), { resolver });
    const words = (at) => [...infos, 'connect', '--link', link(server.address(kind)), '--socks5', at];
    await expectTraffic(await running(startBrook(words)), kind, options);
  });

  test.each(CASES)('is the %s %j of our client', async (kind, options) => {
    const { args, link } = setUp(kind, options);
    const server = await running(startBrook(args, [kind === 'quicserver' ? 'udp' : 'tcp']));
    const client = await start({ inbounds: { proxy: PROXY }, outbounds: { far: link(server) }, default: 'far' });
    await expectTraffic(client.address('proxy'), kind, options);
  });

  test('writes the same link', async () => {
    const parts = { server: 'wss://example.com:443/a', password: PASSWORD, name: 'a+b', fragment: '1:2:3:4', ...INFOS };
    const flags = Object.entries(parts).flatMap(([key, value]) => [`--${key}`, value]);
    const { stdout } = await run(BROOK, ['link', ...flags, '--insecure']);
    expect(formatBrookLink({ ...parts, insecure: true })).toBe(stdout.trim());
  });
});

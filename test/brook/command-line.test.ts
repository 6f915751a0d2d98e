import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import packet from 'dns-packet';
import { expect, test } from 'vitest';
import { linesOf } from '../../src/config/read/problems.ts';
import { brookConfig, loadBrook } from '../helpers/brook.ts';
import { expectEcho, ROOT, startCli, WINNOW, winnow } from '../helpers/cli.ts';
import { NXDOMAIN, nameServer, zone } from '../helpers/dns.ts';
import { start } from '../helpers/engine.ts';
import { tcpClient, tcpEcho, tempFolder, udpPeer } from '../helpers/net.ts';
import { authority, httpConnectRequest, readUntil, socks5Connect } from '../helpers/socks.ts';
import { certificate } from '../helpers/tls.ts';

const ANY = '127.0.0.1:0';
const words = (line) => line.split(' ');

/** Runs a command line in this process, and returns where `inbound` listens. */
async function brook(line, inbound) {
  const { port } = (await start(await brookConfig(words(line)))).address(inbound);
  return { host: '127.0.0.1', port };
}

function fileOf(text) {
  const path = join(tempFolder(), 'list.txt');
  writeFileSync(path, text);
  return path;
}

async function expectPing(peer) {
  peer.write('ping');
  expect(String(await peer.read(4))).toBe('ping');
}

test('a server under the name brook, its link, and connect', async () => {
  const folder = tempFolder();
  const [name, pid] = [join(folder, 'brook'), join(folder, 'pid')];
  symlinkSync(WINNOW.at(-1).startsWith('/') ? WINNOW.at(-1) : join(ROOT, WINNOW.at(-1)), name);
  const options = { command: [...WINNOW.slice(0, -1), name], env: { XDG_STATE_HOME: folder } };
  const server = await startCli(words(`--pid ${pid} --pprof :1 wsserver -l ${ANY} -p $\{x} --path /a`), options);
  const { stdout } = await winnow(words(`brook link -s ws://${authority(server.address)}/a -p $\{x}`));
  await expectEcho((await startCli(['connect', stdout.trim(), '--listen', ANY])).address);
  expect(readFileSync(pid, 'utf8')).toBe(String(server.child.pid));
  expect(server.stderr).toContain('--pprof has no effect');
});

test('wssserver and wssclient, with an HTTP port', async () => {
  const { cert, key } = certificate();
  const config = await brookConfig(words(`wssserver --domainaddress localhost:0 -p x --cert ${cert} --certkey ${key}`));
  expect(config.inbounds.wssserver.listen).toBe(':0');
  config.inbounds.wssserver.listen = ANY;
  const server = (await start(config)).address('wssserver');
  const ca = encodeURIComponent(readFileSync(cert, 'utf8'));
  const link = `brook://wssserver?wssserver=wss://localhost:${server.port}&password=x&ca=${ca}`;
  const peer = await tcpClient(await brook(`wssclient --link ${link} --socks5 ${ANY} --http ${ANY}`, 'http'));
  peer.write(httpConnectRequest(await tcpEcho()));
  expect(String(await readUntil(peer, '\r\n\r\n'))).toContain(' 200');
  await expectPing(peer);
});

test('relay, relayoverbrook, socks5, socks5tohttp and --dialWithSocks5 in one chain', async () => {
  const socks = authority(await brook(`socks5 -l ${ANY} --username u --password p`, 'socks5'));
  const through = `--dialWithSocks5 ${socks} --dialWithSocks5Username u --dialWithSocks5Password p`;
  const server = authority(await brook(`${through} server -l ${ANY} -p x`, 'server'));
  const relay = authority(await brook(`relay -f ${ANY} -t ${authority(await tcpEcho())}`, 'relay'));
  const over = await brook(`relayoverbrook -s ${server} -p x -l ${ANY} -t ${relay}`, 'relay');
  const http = await brook(`socks5tohttp -s ${socks} --socks5username u --socks5password p -l ${ANY}`, 'http');
  const peer = await tcpClient(http);
  peer.write(httpConnectRequest(over));
  await readUntil(peer, '\r\n\r\n');
  await expectPing(peer);
});

test('a blocked domain is refused, and its address is not', async () => {
  const server = await brook(`server -l ${ANY} -p x --blockDomainList ${fileOf('target.test\r\n')}`, 'server');
  const [proxy, echo] = [await brook(`client -s ${authority(server)} -p x --socks5 ${ANY}`, 'socks5'), await tcpEcho()];
  expect(await (await socks5Connect(proxy, { host: 'target.test', port: echo.port })).rest()).toHaveLength(0);
  await expectPing(await socks5Connect(proxy, echo));
});

test('a block list before the command and one after it both hold', async () => {
  const [first, second] = [fileOf('a.test'), fileOf('b.test')];
  const line = `--blockDomainList ${first} server -l ${ANY} -p x --blockDomainList ${second}`;
  const { lists, rules } = await brookConfig(words(line));
  expect(rules).toMatchObject([{ use: 'block' }]);
  expect(rules[0].list.map((name) => lists[name].file)).toEqual([first, second]);
});

test('dnsserveroverbrook asks, bypasses, blocks and drops', async () => {
  const far = await nameServer(zone({ 'a.test': ['192.0.2.1', '2001:db8::1'] }));
  const near = await nameServer(zone({ 'b.test': ['192.0.2.2'] }));
  const server = authority(await brook(`server -l ${ANY} -p x`, 'server'));
  const lists = `--bypassDomainList ${fileOf('b.test')} --blockDomainList ${fileOf('c.test')} --disableAAAA`;
  const servers = `--dns ${authority(far)} --dnsForBypass ${authority(near)}`;
  const dns = await brook(`dnsserveroverbrook -s ${server} -p x -l ${ANY} ${servers} ${lists}`, 'dns');
  const client = await udpPeer();
  async function ask(name, type = 'A') {
    client.send(packet.encode({ type: 'query', id: 1, questions: [{ name, type }] }), dns);
    const { answers, flags } = packet.decode((await client.next(15_000)).bytes);
    return flags & 0xf || answers.map(({ data }) => data).join();
  }
  const answers = [await ask('a.test'), await ask('b.test'), await ask('c.test'), await ask('a.test', 'AAAA')];
  expect(answers).toEqual(['192.0.2.1', '192.0.2.2', NXDOMAIN, '']);
});

test('the global flags reach the config', async () => {
  const flags = [
    '--dialWithDNS https://dns.test/q?address=192.0.2.53%3A8443 --dialWithDNSPrefer AAAA --dialWithIP4 192.0.2.1',
    '--ipLimitMax 2 --ipLimitInterval 30 --ipLimitWait 5 --speedLimit 1000 --log console --tag a:b:c',
    '--prometheus :7070 --prometheusPath /m --blockCIDR4List https://lists.test/4 --blockListUpdateInterval 600',
    '--blockGeoIP US --blockGeoIP DE --countries /c.mmdb --serverLog x',
    'quicserver --domainaddress example.com:443 -p x --tcpTimeout 9 --udpTimeout 7',
  ];
  const { config, warnings } = await loadBrook(words(flags.join(' ')));
  expect(config).toMatchObject({
    inbounds: {
      quicserver: {
        listen: ':443',
        carriers: [{ type: 'quic', alpn: ['h3'], acme: { hosts: ['example.com'] } }],
        limits: { addresses: { count: 2, period: '30s', lockout: '5s' } },
      },
    },
    outbounds: { direct: { socket: { sourceIpv4: '192.0.2.1' }, idle: { both: '9s' }, speed: '1000B/s' } },
    dns: { servers: ['https://dns.test:8443/q'], hosts: { 'dns.test': '192.0.2.53' }, prefer: 'ipv6' },
    lists: { blockCIDR4List: { url: 'https://lists.test/4', refresh: '600s' } },
    rules: [
      { list: ['blockCIDR4List'], resolve: true, use: 'block' },
      { country: ['US', 'DE'], resolve: true, use: 'block' },
    ],
    log: { access: true, format: 'json', tags: { a: 'b:c' } },
    metrics: { listen: ':7070', path: '/m' },
    udp: { timeout: '7s' },
  });
  expect(warnings.join()).toMatch(/--serverLog has no effect.*private networks/);
});

test.each([
  ['--userAPI http://x server -l :1 -p x', /--userAPI: Brook has not published/],
  ['--blockGeoIP US server -l :1 -p x', /needs --countries/],
  ['--ipLimitMax 2 server -l :1 -p x', /--ipLimitInterval/],
  ['--dialWithIP4 x server -l :1 -p x', /--dialWithIP4/],
  ['server -l :1', /--password is missing/],
  ['server -l 1 -p x', /--listen.*not an address/],
  ['server -l :1 -p x --udpTimeout soon', /--udpTimeout is a whole number/],
  ['server -l :1 -p x --withoutBrookProtocol', /unknown flag/],
  ['wssserver --domainaddress a:1 -p x --cert a', /--certkey is missing/],
  ['wssclient -s example.com:443 -p x', /--wssserver: write wss:/],
  ['dhcpserver', /command dhcpserver/],
])('%s is refused', async (line, cause) => {
  expect(await brookConfig(words(line)).catch((error) => linesOf(error).join())).toMatch(cause);
});

// The same traffic through outline-ss-server and through ours, started with the same flags.
import { expect, onTestFinished, test, vi } from 'vitest';
import { spawnCli } from '../../helpers/cli.ts';
import { scrape, total } from '../../helpers/metrics.ts';
import { seededBytes, tcpClient, tcpServer, udpEcho, udpPeer } from '../../helpers/net.ts';
import { fileWith, mmdb } from '../../helpers/rules.ts';
import { datagramSealer, firstFlight, keyOf } from '../../helpers/shadowsocks.ts';
import { findProgram, nextAddress, startListener, TARGET } from '../../peers/process.ts';

const [ANN, BOB] = ['ann', 'bob'].map((name) => keyOf('chacha20-ietf-poly1305', name));
const CONNECTIONS = 10;
const DATAGRAMS = 4;

function flagsFor({ port }, metrics) {
  const listeners = ['tcp', 'udp'].map((type) => ({ type, address: `127.0.0.1:${port}` }));
  const keys = Object.entries({ ann: ANN, 'b"ob': BOB }).map(([id, key]) => ({
    id,
    cipher: key.method,
    secret: key.password,
  }));
  const network = { autonomous_system_number: 64_500, autonomous_system_organization: 'Net' };
  return [
    ...['-config', fileWith(JSON.stringify({ services: [{ listeners, keys }] }))],
    ...['-metrics', `127.0.0.1:${metrics.port}`, '-replay_history', '100'],
    ...[
      '-ip_country_db',
      fileWith(mmdb({ '198.51.100.0/24': { country: { iso_code: 'NL' } } }, 6, 'GeoLite2-Country')),
    ],
    ...['-ip_asn_db', fileWith(mmdb({ '198.51.100.0/24': network }, 6, 'GeoLite2-ASN'))],
  ];
}

async function sendTraffic(server) {
  const target = await tcpServer((socket) => socket.resume().on('end', () => socket.end('answer')), TARGET.ipv4);
  async function send(bytes, localAddress = TARGET.ipv4) {
    const client = await tcpClient(server, { localAddress });
    client.socket.end(bytes);
    return client.rest();
  }
  const flight = firstFlight(ANN, target);
  const response = await send(flight);
  await send(firstFlight(BOB, target, 'x'.repeat(900)), '127.0.0.1');
  await send(flight);
  await send(response);
  await send(seededBytes('probe', 91));
  await send(seededBytes('probe', 200));
  await send(firstFlight(ANN, target).subarray(0, 50));
  // Nothing listens at these, and this namespace has no way out.
  for (const host of [TARGET.ipv4, '127.0.0.1', '10.0.0.1']) await send(firstFlight(ANN, { host, port: 9 }));

  const [udp, echo] = [await udpPeer(TARGET.ipv4), await udpEcho(TARGET.ipv4)];
  for (const data of ['one', 'three']) {
    udp.send(datagramSealer(ANN)(echo, data), server);
    await udp.next(15_000);
  }
  udp.send(datagramSealer(ANN)({ host: '127.0.0.1', port: 9 }, 'no'), server);
  (await udpPeer()).send(seededBytes('noise', 100), server);
}

async function seriesAfterTraffic(server, metrics) {
  await vi.waitFor(() => scrape(metrics), { timeout: 15_000 });
  await sendTraffic(server);
  await vi.waitFor(
    async () => {
      const series = await scrape(metrics);
      expect(total(series, 'shadowsocks_tcp_connection_duration_ms_count')).toBe(CONNECTIONS);
      expect(total(series, 'shadowsocks_udp_packets_from_client_per_location')).toBe(DATAGRAMS);
    },
    { timeout: 15_000 },
  );
  const series = [...(await scrape(metrics))].filter(([name]) => name.startsWith('shadowsocks_'));
  return Object.fromEntries(
    series.map(([name, value]) => [
      // The order of labels means nothing.
      name
        .replace(`:${server.port}`, '')
        .replace(/version=".*"/, 'version')
        .replace(/(?<=\{).*(?=\})/, (labels) => labels.split(',').sort().join()),
      // Times differ. So do mappings: Outline counts one for a datagram that no key opens.
      /_ms_(bucket|sum)|tunnel_time|nat_entries/.test(name) ? 'any' : value,
    ]),
  );
}

test('the series and their counts are those of outline-ss-server', async () => {
  const [theirs, theirMetrics, ours, ourMetrics] = Array.from({ length: 4 }, nextAddress);
  const winnow = spawnCli(['outline-ss-server', ...flagsFor(ours, ourMetrics)]);
  const peer = await startListener(findProgram('outline-ss-server'), theirs, () => flagsFor(theirs, theirMetrics));
  onTestFinished(() => peer.stop());
  await winnow.until(() => winnow.stderr.includes('running'));

  const expected = await seriesAfterTraffic(theirs, theirMetrics);
  expect(expected).toMatchObject({ 'shadowsocks_tcp_connections_opened{asn="64500",asorg="Net",location="NL"}': 9 });
  expect(await seriesAfterTraffic(ours, ourMetrics)).toEqual(expected);
});

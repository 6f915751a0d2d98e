// From a snapshot to series: outline-ss-server's, and our own.
import { setImmediate as letTrafficPass } from 'node:timers/promises';
import type { Totals } from '../../base/tally.ts';
import { readVersion } from '../../base/version.ts';
import { Family, labelText } from './exposition.ts';
import type { Snapshot } from './snapshot.ts';

// Thousands of keys are rendered in slices, since the same event loop relays.
const TOTALS_IN_A_SLICE = 128;
const LINES_IN_A_SLICE = 2048;

const counter = (name: string, help: string): Family => new Family(name, 'counter', help);
const gauge = (name: string, help: string): Family => new Family(name, 'gauge', help);
const histogram = (name: string, help: string): Family => new Family(name, 'histogram', help);

const newClientFamilies = () => ({
  data: counter('shadowsocks_data_bytes', 'Bytes between client, proxy and target, by key.'),
  dataByPlace: counter('shadowsocks_data_bytes_per_location', 'Bytes between client, proxy and target, by place.'),
  opened: counter('shadowsocks_tcp_connections_opened', 'Connections accepted.'),
  closed: counter('shadowsocks_tcp_connections_closed', 'Connections closed.'),
  datagrams: counter('shadowsocks_udp_packets_from_client_per_location', 'Datagrams from clients.'),
  tunnel: counter('shadowsocks_tunnel_time_seconds', 'Time that client addresses were connected, by key.'),
  tunnelByPlace: counter('shadowsocks_tunnel_time_seconds_per_location', 'The same, by place.'),
  padding: counter('winnow_shaping_padding_bytes_total', 'Bytes of sessions and links that carried no data.'),
});

/** As in Outline, a series appears with its first count. */
function count(family: Family, labels: string, value: number): void {
  if (value > 0) family.add(labels, value);
}

function addTotals(to: ReturnType<typeof newClientFamilies>, totals: Totals): void {
  const [key, place] = [labelText({ access_key: totals.key }), labelText({ ...totals.place })];
  for (const proto of ['tcp', 'udp'] as const) {
    const { client, target } = totals[proto];
    const byDirection = { 'c>p': client.received, 'p>t': target.sent, 'p<t': target.received, 'c<p': client.sent };
    for (const [dir, bytes] of Object.entries(byDirection)) {
      count(to.data, `${key},dir="${dir}",proto="${proto}"`, bytes);
      count(to.dataByPlace, `${place},dir="${dir}",proto="${proto}"`, bytes);
    }
  }
  count(to.opened, place, totals.opened);
  for (const [status, n] of Object.entries(totals.closed)) count(to.closed, `${key},${place},status="${status}"`, n);
  for (const [status, n] of Object.entries(totals.datagrams)) count(to.datagrams, `${place},status="${status}"`, n);
  count(to.tunnel, key, totals.tunnelMs / 1000);
  count(to.tunnelByPlace, place, totals.tunnelMs / 1000);
  count(to.padding, `${key},dir="c>p"`, totals.padding.received);
  count(to.padding, `${key},dir="c<p"`, totals.padding.sent);
}

function serverFamilies(snapshot: Snapshot): Family[] {
  function withEvents(family: Family, prefix: string, label: string): Family {
    for (const [name, n] of Object.entries(snapshot.events)) {
      if (name.startsWith(prefix)) family.add(labelText({ [label]: name.slice(prefix.length) }), n);
    }
    return family;
  }
  const { user, system } = process.cpuUsage();
  return [
    gauge('shadowsocks_build_info', 'The version of winnow.').add(labelText({ version: readVersion() }), 1),
    gauge('shadowsocks_keys', 'Keys and users in force.').add('', snapshot.keys),
    gauge('shadowsocks_ports', 'Listening sockets, TCP and UDP apart.').add('', snapshot.ports),
    histogram('shadowsocks_time_to_cipher_ms', 'Time spent in finding a key.').addHistograms(snapshot.searches),
    histogram('shadowsocks_tcp_probes', 'Bytes from connections that proved no key.').addHistograms(snapshot.probes),
    histogram('shadowsocks_tcp_connection_duration_ms', 'How long they lasted.').addHistograms(snapshot.durations),
    counter('shadowsocks_udp_nat_entries_added', 'UDP mappings opened.').add('', snapshot.mappingsAdded),
    counter('shadowsocks_udp_nat_entries_removed', 'UDP mappings closed.').add('', snapshot.mappingsRemoved),
    gauge('winnow_shaping_sessions', 'Open sessions.').add('', snapshot.sessions),
    gauge('winnow_shaping_links', 'Open datagram links.').add('', snapshot.links),
    withEvents(counter('winnow_shaping_refusals_total', 'Sessions and links refused.'), 'shaping.refused.', 'reason'),
    withEvents(counter('winnow_limit_events_total', 'What limits have done.'), 'limits.', 'event'),
    withEvents(counter('winnow_events_total', 'Events that are too frequent to log.'), '', 'event'),
    gauge('process_resident_memory_bytes', 'Resident memory.').add('', process.memoryUsage.rss()),
    gauge('process_start_time_seconds', 'When the process started.').add('', performance.timeOrigin / 1000),
    counter('process_cpu_seconds_total', 'Processor time used.').add('', (user + system) / 1e6),
  ];
}

export async function render(snapshot: Snapshot): Promise<Buffer> {
  const ofClients = newClientFamilies();
  for (const [index, totals] of snapshot.totals.entries()) {
    addTotals(ofClients, totals);
    if ((index + 1) % TOTALS_IN_A_SLICE === 0) await letTrafficPass();
  }
  const slices: Buffer[] = [];
  const lines: string[] = [];
  for (const family of [...serverFamilies(snapshot), ...Object.values(ofClients)]) {
    for (const line of family.lines()) {
      if (lines.push(line) < LINES_IN_A_SLICE) continue;
      slices.push(Buffer.from(lines.splice(0).join('')));
      await letTrafficPass();
    }
  }
  return Buffer.concat([...slices, Buffer.from(lines.join(''))]);
}

// From a snapshot to series: first outline-ss-server's, then our own.
import type { ByStatus, Totals } from '../../base/tally.ts';
import { readVersion } from '../../base/version.ts';
import { Exposition, type Sample } from './exposition.ts';
import type { Snapshot } from './snapshot.ts';

const byKey = ({ key }: Totals): Sample[0] => ({ access_key: key });
const byPlace = ({ place }: Totals): Sample[0] => ({ ...place });

function dataOf(totals: Totals): Sample[] {
  return (['tcp', 'udp'] as const).flatMap((proto): Sample[] => [
    [{ proto, dir: 'c>p' }, totals[proto].client.received],
    [{ proto, dir: 'p>t' }, totals[proto].target.sent],
    [{ proto, dir: 'p<t' }, totals[proto].target.received],
    [{ proto, dir: 'c<p' }, totals[proto].client.sent],
  ]);
}

const statusesOf = (counts: ByStatus, labels: Sample[0] = {}): Sample[] =>
  Object.entries(counts).map(([status, count]) => [{ ...labels, status }, count]);

/** As in Outline, a series appears with its first count. */
function samples({ totals }: Snapshot, by: (totals: Totals) => Sample[0], of: (totals: Totals) => Sample[]): Sample[] {
  return totals.flatMap((each) =>
    of(each)
      .filter(([, value]) => value > 0)
      .map(([labels, value]): Sample => [{ ...by(each), ...labels }, value]),
  );
}

function addOutlines(out: Exposition, snapshot: Snapshot): void {
  const counter = (name: string, help: string, by: typeof byKey, of: (totals: Totals) => Sample[]): void =>
    out.counter(`shadowsocks_${name}`, help, samples(snapshot, by, of));
  const tunnelOf = ({ tunnelMs }: Totals): Sample[] => [[{}, tunnelMs / 1000]];

  out.gauge('shadowsocks_build_info', 'The version of winnow.', 1, { version: readVersion() });
  out.gauge('shadowsocks_keys', 'Keys and users in force.', snapshot.keys);
  out.gauge('shadowsocks_ports', 'Listening sockets, TCP and UDP apart.', snapshot.ports);
  counter('data_bytes', 'Bytes between client, proxy and target, by key.', byKey, dataOf);
  counter('data_bytes_per_location', 'Bytes between client, proxy and target, by place.', byPlace, dataOf);
  out.histogram('shadowsocks_time_to_cipher_ms', 'Time spent in finding a key.', snapshot.searches);
  out.histogram('shadowsocks_tcp_probes', 'Bytes sent by connections that proved no key.', snapshot.probes);
  counter('tcp_connections_opened', 'Connections accepted.', byPlace, ({ opened }) => [[{}, opened]]);
  counter('tcp_connections_closed', 'Connections closed.', byPlace, (each) => statusesOf(each.closed, byKey(each)));
  out.histogram('shadowsocks_tcp_connection_duration_ms', 'How long connections lasted.', snapshot.durations);
  counter('udp_packets_from_client_per_location', 'Datagrams from clients.', byPlace, (each) =>
    statusesOf(each.datagrams),
  );
  out.counter('shadowsocks_udp_nat_entries_added', 'UDP mappings opened.', [[{}, snapshot.mappingsAdded]]);
  out.counter('shadowsocks_udp_nat_entries_removed', 'UDP mappings closed.', [[{}, snapshot.mappingsRemoved]]);
  counter('tunnel_time_seconds', 'Time that client addresses were connected, by key.', byKey, tunnelOf);
  counter(
    'tunnel_time_seconds_per_location',
    'Time that client addresses were connected, by place.',
    byPlace,
    tunnelOf,
  );
}

function addOurs(out: Exposition, snapshot: Snapshot): void {
  const events = Object.entries(snapshot.events);
  const eventsOf = (prefix: string, label: string): Sample[] =>
    events.flatMap(([name, count]): Sample[] =>
      name.startsWith(prefix) ? [[{ [label]: name.slice(prefix.length) }, count]] : [],
    );
  const padding = samples(snapshot, byKey, ({ padding: { received, sent } }) => [
    [{ dir: 'c>p' }, received],
    [{ dir: 'c<p' }, sent],
  ]);

  out.gauge('winnow_shaping_sessions', 'Open sessions.', snapshot.sessions);
  out.gauge('winnow_shaping_links', 'Open datagram links.', snapshot.links);
  out.counter('winnow_shaping_padding_bytes_total', 'Bytes of sessions and links that carried no data.', padding);
  out.counter('winnow_shaping_refusals_total', 'Sessions and links refused.', eventsOf('shaping.refused.', 'reason'));
  out.counter('winnow_limit_events_total', 'What limits have done.', eventsOf('limits.', 'event'));
  out.counter('winnow_events_total', 'Events that are too frequent to log.', eventsOf('', 'event'));
  out.gauge('process_resident_memory_bytes', 'Resident memory.', process.memoryUsage.rss());
  out.gauge('process_start_time_seconds', 'When the process started.', performance.timeOrigin / 1000);
  const { user, system } = process.cpuUsage();
  out.counter('process_cpu_seconds_total', 'Processor time used.', [[{}, (user + system) / 1e6]]);
}

export function render(snapshot: Snapshot): string {
  const out = new Exposition();
  addOutlines(out, snapshot);
  addOurs(out, snapshot);
  return out.text;
}

// outline-ss-server.
import { resolve } from 'node:path';
import { UsageError } from '../../base/errors.ts';
import type { Dialect } from '../../config/dialects/dialect.ts';
import { fromGoDuration } from '../../config/dialects/go.ts';
import { outlineServer } from '../../config/dialects/outline/index.ts';
import type { MetricsOptions } from '../../config/metrics-schema.ts';
import { openSource } from '../../config/source.ts';
import { examples } from '../help.ts';
import { flag as parseFlag } from '../input.ts';
import { runSource } from '../run.ts';
import { printVersion } from '../version.ts';
import { type Flag, formatFlags, readGoFlags, strayNote } from './flags.ts';

export const FLAGS: readonly (Flag & { readonly unused?: string })[] = [
  { names: ['-config'], value: 'file', help: 'the keys and services, in YAML; SIGHUP reloads it' },
  { names: ['-udptimeout'], value: 'time', help: 'how long a silent UDP mapping lives (default: 5m)' },
  { names: ['-verbose'], help: 'log more' },
  { names: ['-version'], help: "print winnow's version" },
  { names: ['-help', '-h'], help: 'print this help' },
  { names: ['-replay_history'], value: 'count', help: 'has no effect', unused: 'replays are always refused' },
  { names: ['-metrics'], value: 'host:port', help: 'serve /metrics for Prometheus there' },
  { names: ['-ip_country_db'], value: 'file', help: 'an mmdb file of countries, for the metrics' },
  { names: ['-ip_asn_db'], value: 'file', help: 'an mmdb file of networks, for the metrics' },
];

/** Where each flag goes in the config. */
const PLACES = {
  '-udptimeout': ['udp'],
  '-metrics': ['metrics'],
  '-ip_country_db': ['metrics', 'countries'],
  '-ip_asn_db': ['metrics', 'networks'],
};

function metricsOf(values: ReadonlyMap<string | undefined, string | undefined>): MetricsOptions | undefined {
  const listen = values.get('-metrics');
  const [countries, networks] = [values.get('-ip_country_db'), values.get('-ip_asn_db')];
  if (!listen) return undefined;
  return {
    listen,
    ...(countries && { countries: resolve(countries) }),
    ...(networks && { networks: resolve(networks) }),
  };
}

function withFlags(timeout: string | undefined, metrics: MetricsOptions | undefined): Dialect {
  return {
    ...outlineServer,
    async translate(tree, context) {
      const translation = await outlineServer.translate(tree, context);
      if (timeout) translation.config.udp = { timeout };
      if (metrics) translation.config.metrics = metrics;
      for (const [flag, place] of Object.entries(PLACES)) {
        translation.trace(place, {
          origin: { name: 'the command line', folder: '' },
          line: 0,
          column: 0,
          path: [flag],
        });
      }
      return translation;
    },
  };
}

export async function runOutline(args: string[], usage: string): Promise<void> {
  const line = readGoFlags(args, FLAGS);
  const values = new Map(line.given.map(({ flag, value }) => [flag.names[0], value]));
  if (values.has('-help')) {
    process.stdout.write(
      `${usage}\n\n${formatFlags(FLAGS)}\n${examples('winnow outline-ss-server -config config.yml')}\n`,
    );
    return;
  }
  if (values.get('-version') === 'true') return printVersion();
  const file = values.get('-config');
  if (!file) throw new UsageError('-config is missing: name the file of keys (see --help)');

  const dialect = withFlags(parseFlag('-udptimeout', values.get('-udptimeout'), fromGoDuration), metricsOf(values));
  const unused = FLAGS.flatMap(({ names: [name], unused: why }) =>
    why && values.get(name) ? `${name} has no effect: ${why}` : [],
  );
  await runSource(openSource(file, { dialect }), {
    logLevel: values.get('-verbose') === 'true' ? 'debug' : undefined,
    notes: [...unused, ...strayNote(line)],
    watches: false,
  });
}

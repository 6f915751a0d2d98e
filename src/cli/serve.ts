import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import type { LogLevel } from '../base/log.ts';
import { openLog } from '../base/logger.ts';
import { parseRate } from '../base/units.ts';
import { parseAddress, parseHost } from '../net/address.ts';
import { DEFAULT_METHOD } from '../protocols/shadowsocks/methods.ts';
import { acceptCertificate, type CertificateFlags, readCertificateFlags } from './certificate-flags.ts';
import { acceptDatabase, type DatabaseFlags, readDatabase } from './database-flags.ts';
import { examples, logLevelOption } from './help.ts';
import { acceptPassword, flag, from, type PasswordFlags, readPassword } from './input.ts';
import type { ServerOptions } from './server.ts';
import { acceptWays, readWayFlags, type WayFlags } from './way-flags.ts';
import { defaultWorkers, parseWorkers } from './workers-flag.ts';

interface ServeFlags extends PasswordFlags, CertificateFlags, DatabaseFlags, WayFlags {
  listen?: string;
  host?: string;
  data?: string;
  method?: string;
  allowPrivate?: boolean;
  admin?: string;
  invites?: string;
  metrics?: string;
  metricsPath?: string;
  config?: string;
  maxShapeRate?: string;
  workers?: string;
  json?: boolean;
  logLevel: LogLevel;
}

/** The host is empty for every address, and the port is absent for the remembered one. */
function parseListen(text = ''): { host: string; port?: number } {
  if (text === '') return { host: '' };
  if (/^\d+$/.test(text)) throw new UsageError(`write :${text} for that port on every address, or host:${text}`);
  if (/^(\[.*\]|[^:]*)$/.test(text)) return { host: parseHost(text) };
  const address = parseAddress(text, '::');
  return text.trim().startsWith(':') ? { host: '', port: address.port } : address;
}

function readMetrics({ metrics: listen, metricsPath: path }: ServeFlags): ServerOptions['metrics'] {
  if (listen === undefined && path !== undefined) throw new UsageError('--metrics-path needs --metrics');
  if (listen === undefined) return undefined;
  return path === undefined ? { listen } : { listen, path };
}

async function readFlags(flags: ServeFlags): Promise<Omit<ServerOptions, 'log'>> {
  const { parseLinkHost } = await import('./server-address.ts');
  const listen = from('--listen', () => parseListen(flags.listen));
  const [admin, invites, metrics] = (['admin', 'invites', 'metrics'] as const).map((name) =>
    flag(`--${name}`, flags[name], (text) => parseAddress(text, '::')),
  );
  const ways = readWayFlags(flags);
  const { https, obfs, ssh } = ways ?? {};
  const names = new Map<number, string>();
  for (const [name, address] of Object.entries({ listen, admin, invites, metrics, https, obfs, ssh })) {
    const port = address?.port ?? 0;
    if (port !== 0 && names.has(port)) throw new UsageError(`--${name} and --${names.get(port)} need different ports`);
    names.set(port, name);
  }
  const { files, acme } = readCertificateFlags(flags);
  if ((files || acme) && !invites && !https) {
    throw new UsageError('nothing would use the certificate: add --invites :443, or a way in such as --websocket');
  }
  const { data, allowPrivate, maxShapeRate, method, json = false } = flags;
  flag('--max-shape-rate', maxShapeRate, parseRate);
  return {
    ...{ listen, admin, invites, ways, files, acme, data, allowPrivate, maxShapeRate, json },
    host: flag('--host', flags.host, parseLinkHost),
    database: await readDatabase(flags),
    workers: flag('--workers', flags.workers, parseWorkers) ?? defaultWorkers(),
    metrics: readMetrics(flags),
    firstKey: { method, password: await readPassword(flags) },
  };
}

async function serve(flags: ServeFlags, command: Command): Promise<void> {
  // Until the service's own handler is there, the signal would end the process.
  process.on('SIGHUP', () => {});
  const options = { ...(await readFlags(flags)), log: openLog({ level: flags.logLevel }) };
  const { runServer } = await import('./server.ts');
  if (flags.config === undefined) return runServer(options);

  const [{ openSource }, { Reloader }, { readAllows }] = await Promise.all([
    import('../config/source.ts'),
    import('./reloader.ts'),
    import('./allows.ts'),
  ]);
  const level = command.getOptionValueSource('logLevel') === 'default' ? undefined : flags.logLevel;
  const source = openSource(flags.config, { allows: readAllows() });
  const reloader = new Reloader(source, options.log, { level, isAddition: true });
  await reloader.apply((addition) => runServer(options, addition, reloader));
}

export function addServe(program: Command): void {
  const command = program
    .command('serve')
    .description("run a server; the first run makes a key, and every run prints its link and the panel's address")
    .option('--listen <host:port>', 'TCP and UDP (default: every address, on a port chosen once and remembered)')
    .option(
      '--host <host>',
      "the host written into links; it is remembered (default: a guess from this machine's addresses)",
    )
    .option('--data <folder>', "where state is kept (default: the user's state folder)")
    .option('--method <cipher>', `the first key's cipher (default: ${DEFAULT_METHOD})`);
  acceptPassword(acceptDatabase(command), "the first key's password (default: generated)")
    .option('--allow-private', 'let clients reach loopback and private targets')
    .option('--max-shape-rate <rate>', 'the fastest shape that a client may ask for (default: 1gbit)')
    .option('--workers <n>', 'threads that relay (default: one for every two cores)')
    .option('--config <file>', 'more inbounds, outbounds and rules; reloaded when it changes and on SIGHUP')
    .option('--admin <host:port>', 'the management API and panel, HTTPS (default: loopback, on a remembered port)')
    .option('--metrics <host:port>', 'metrics for Prometheus and a health check, HTTP (default: off)')
    .option('--metrics-path <path>', 'where the metrics are, if that is to be a secret (default: /metrics)')
    .option('--invites <host:port>', 'the public endpoint for invites and dynamic keys, HTTPS (default: off)');
  acceptCertificate(acceptWays(command))
    .option('--json', 'once ready, print one line: {key, apiUrl, certSha256, panelUrl, inviteUrl}')
    .addOption(logLevelOption())
    .addHelpText(
      'after',
      examples(
        'winnow serve',
        'winnow serve --listen :8388 --host proxy.example.com',
        'winnow serve --host proxy.example.com --acme --websocket --fallback ./site',
      ),
    )
    .action(serve);
}

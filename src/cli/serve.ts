import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import type { LogLevel } from '../base/log.ts';
import { openLog } from '../base/logger.ts';
import { parseRate } from '../base/units.ts';
import { formatAddress, parseAddress, parseHost } from '../net/address.ts';
import { DEFAULT_METHOD } from '../protocols/shadowsocks/methods.ts';
import { examples, logLevelOption } from './help.ts';
import { acceptPassword, flag, from, type PasswordFlags, readPassword } from './input.ts';
import { runUntilSignalled } from './service.ts';

interface ServeFlags extends PasswordFlags {
  listen?: string;
  host?: string;
  data?: string;
  method?: string;
  allowPrivate?: boolean;
  admin?: string;
  maxShapeRate?: string;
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

async function serve(flags: ServeFlags): Promise<void> {
  const [{ openDataFolder }, { firstKey, rememberedPort }, { guessHost, parseLinkHost, unusedPort }, { formatLink }] =
    await Promise.all([
      import('./data-folder.ts'),
      import('./server-state.ts'),
      import('./server-address.ts'),
      import('../protocols/shadowsocks/link.ts'),
    ]);
  const listen = from('--listen', () => parseListen(flags.listen));
  const linkHost = flag('--host', flags.host, parseLinkHost);
  const admin = flag('--admin', flags.admin, (text) => parseAddress(text, '::'));
  if (admin?.port && admin.port === listen.port) throw new UsageError('--admin and --listen need different ports');
  const { maxShapeRate } = flags;
  flag('--max-shape-rate', maxShapeRate, parseRate);
  const password = await readPassword(flags);

  const log = openLog({ level: flags.logLevel });
  const folder = await openDataFolder(flags.data, log);
  const key = await firstKey(folder, { method: flags.method, password });
  const port = listen.port ?? (await rememberedPort(folder, () => unusedPort(listen.host)));
  const inbound = { listen: formatAddress({ host: listen.host, port }), allowPrivate: flags.allowPrivate ?? false };

  await runUntilSignalled({
    config: { inbounds: { server: { type: 'shadowsocks', ...inbound, maxShapeRate, keys: [{ id: '0', ...key }] } } },
    log,
    stateFolder: folder,
    async ready(engine) {
      if (admin?.port) engine.protect(admin.port);
      const bound = engine.address('server');
      const link = formatLink({ host: linkHost ?? guessHost(bound.host, log), port: bound.port, ...key });
      if (flags.json) process.stdout.write(`${JSON.stringify({ key: link })}\n`);
      else process.stdout.write(`${link}\n\n${(await import('./qr.ts')).drawQr(link) ?? ''}`);
    },
  });
}

export function addServe(program: Command): void {
  const command = program
    .command('serve')
    .description('run a server; the first run makes a key, and every run prints its link and QR code')
    .option('--listen <host:port>', 'TCP and UDP (default: every address, on a port chosen once and remembered)')
    .option('--host <host>', "the host written into links (default: a guess from this machine's addresses)")
    .option('--data <folder>', "where state is kept (default: the user's state folder)")
    .option('--method <cipher>', `the first key's cipher (default: ${DEFAULT_METHOD})`);
  acceptPassword(command, "the first key's password (default: generated)")
    .option('--allow-private', 'let clients reach loopback and private targets')
    .option('--max-shape-rate <rate>', 'the fastest shape that a client may ask for (default: 1gbit)')
    .option('--admin <host:port>', 'reserve a port for management, which no client may reach')
    .option('--json', 'once ready, print one line: {"key": link}')
    .addOption(logLevelOption())
    .addHelpText('after', examples('winnow serve', 'winnow serve --listen :8388 --host proxy.example.com'))
    .action(serve);
}

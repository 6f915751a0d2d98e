import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import type { LogLevel } from '../base/log.ts';
import { openLog } from '../base/logger.ts';
import { type Address, parseAddress } from '../net/address.ts';
import { isLoopback, isUnspecified } from '../net/ip.ts';
import { examples, logLevelOption } from './help.ts';
import { acceptLink, from, type LinkFlags, readLink } from './input.ts';
import { runUntilSignalled } from './service.ts';

interface ConnectFlags extends LinkFlags {
  listen: string;
  logLevel: LogLevel;
}

/** Both default to 1080, and a proxy that dials itself would do so without end. */
function isSamePort(own: Address, server: Address): boolean {
  const hostOf = ({ host }: Address): string => (host === 'localhost' ? '127.0.0.1' : host);
  if (own.port !== server.port) return false;
  return isUnspecified(own.host) ? isLoopback(hostOf(server)) : hostOf(own) === hostOf(server);
}

async function connect(argument: string | undefined, flags: ConnectFlags): Promise<void> {
  const { expandOutbound } = await import('../config/links.ts');
  const { listen } = flags;
  const own = from('--listen', () => parseAddress(listen, '::'));
  const server = expandOutbound(await readLink(argument, flags));
  if ('server' in server && isSamePort(own, parseAddress(server.server))) {
    throw new UsageError('the link names the port that this proxy would listen on: give --listen another');
  }
  const log = openLog({ level: flags.logLevel });
  await runUntilSignalled({
    config: { inbounds: { proxy: { type: 'proxy', listen } }, outbounds: { server }, default: 'server' },
    log,
  });
}

export function addConnect(program: Command): void {
  acceptLink(program.command('connect'), 'an ss://, socks5://, http:// or https:// link')
    .description('run a local SOCKS4, SOCKS5 and HTTP proxy that goes through the server in a link')
    .option('--listen <host:port>', 'where applications reach the proxy', '127.0.0.1:1080')
    .addOption(logLevelOption())
    .addHelpText('after', examples("winnow connect 'ss://…'", 'winnow connect --link-file key.txt --listen [::1]:8080'))
    .action(connect);
}

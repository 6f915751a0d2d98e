import type { Command } from 'commander';
import type { LogLevel } from '../base/log.ts';
import { openLog } from '../base/logger.ts';
import { parseAddress } from '../net/address.ts';
import { isLoopback } from '../net/ip.ts';
import { examples, logLevelOption } from './help.ts';
import { acceptLink, from, type LinkFlags, readLink } from './input.ts';
import { runUntilSignalled } from './service.ts';

interface ConnectFlags extends LinkFlags {
  listen: string;
  logLevel: LogLevel;
}

async function connect(argument: string | undefined, flags: ConnectFlags): Promise<void> {
  const { expandOutbound } = await import('../config/links.ts');
  const { listen } = flags;
  from('--listen', () => parseAddress(listen, '::'));
  const server = expandOutbound(await readLink(argument, flags));
  const log = openLog({ level: flags.logLevel });
  await runUntilSignalled({
    config: { inbounds: { proxy: { type: 'proxy', listen } }, outbounds: { server }, default: 'server' },
    log,
    ready(engine) {
      if (isLoopback(engine.address('proxy').host)) return;
      log.warn('the proxy asks for no password: anyone who can reach its address can use your key');
    },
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

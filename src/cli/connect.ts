import { resolve } from 'node:path';
import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import type { LogLevel } from '../base/log.ts';
import { type OpenLog, openLog } from '../base/logger.ts';
import { withAllows } from '../config/allows.ts';
import type { Config } from '../config/schema.ts';
import { putInSessions, sessionOptionsOf, wantsSessions } from '../config/sessions.ts';
import { parseAddress } from '../net/address.ts';
import { type AllowFlags, acceptAllows, readAllows } from './allows.ts';
import { readSigner } from './bundle.ts';
import { examples, logLevelOption } from './help.ts';
import { acceptLink, from, type LinkFlags, readLink } from './input.ts';
import { behindKillSwitch } from './kill-switch.ts';
import { acceptScripts, type ScriptFlags, withScripts } from './script-flags.ts';
import { runUntilSignalled } from './service.ts';
import { acceptTun, checkTunFlags, type TunFlags, withTun } from './tun-flags.ts';

interface ConnectFlags extends LinkFlags, AllowFlags, TunFlags, ScriptFlags {
  listen: string;
  data?: string;
  signedBy?: string;
  shape?: string;
  datagramShape?: string;
  mux?: boolean;
  logLevel: LogLevel;
}

async function connectByDocument(text: string, flags: ConnectFlags): Promise<void> {
  const { asLocalProxy, readAccessKey } = await import('../config/dialects/outline/access-key.ts');
  const { formatProblem } = await import('../config/read/problems.ts');
  const origin = { name: 'the key', folder: process.cwd() };
  const key = await readAccessKey(text, origin, { allows: readAllows(flags), isFetched: true });
  if (wantsSessions(flags)) putInSessions(key.translation.config, key.tcp, flags);
  const { config, warnings } = asLocalProxy(wantsSessions(flags) ? { ...key, udp: key.tcp } : key, flags.listen);
  const log = openLog({ level: flags.logLevel });
  for (const warning of warnings) log.warn('mind the key', { note: formatProblem(warning) });
  await runClient(config, undefined, flags, log);
}

/** Only a dynamic key, from `source`, and fake DNS have anything to keep. The folder's name shows no part of a key. */
async function runClient(config: Config, source: string | undefined, flags: ConnectFlags, log: OpenLog): Promise<void> {
  const identity = source === undefined ? flags.tun && 'tun' : `${source}/dynamic-key`;
  const whole = withTun(config, flags);
  await behindKillSwitch(whole, log, async () => {
    const stateFolder = identity
      ? await (await import('./data-folder.ts')).openStateFolder(flags.data, identity, undefined, log)
      : undefined;
    await runUntilSignalled(await withScripts({ config: whole, log, stateFolder, endsIfRefused: true }, flags));
  });
}

/** The default folder goes by the signer, so that another mirror meets the same highest serial. */
async function connectByBundle(link: string, signedBy: string, flags: ConnectFlags): Promise<void> {
  if (signedBy === '-') throw new UsageError('--signed-by: name a file');
  const url = (await import('../config/links.ts')).mirrorUrl(link);
  const signer = (await import('../crypto/signed-package.ts')).publicKeyText(await readSigner(signedBy));
  const server = { type: 'dynamic', url, signedBy: resolve(signedBy), ...sessionOptionsOf(flags) } as const;
  const inbounds = { proxy: { type: 'proxy', listen: flags.listen } } as const;
  const log = openLog({ level: flags.logLevel });
  const config = withAllows({ inbounds, outbounds: { server }, default: 'server' }, readAllows(flags));
  await runClient(config, signer, flags, log);
}

async function connect(argument: string | undefined, flags: ConnectFlags): Promise<void> {
  const { expandOutbound, IS_KEY_DOCUMENT, mayBeDynamicKey } = await import('../config/links.ts');
  const { listen } = flags;
  const own = from('--listen', () => parseAddress(listen, '::'));
  await checkTunFlags(flags);
  const link = await readLink(argument, flags);
  if (flags.signedBy !== undefined) return connectByBundle(link, flags.signedBy, flags);
  if (IS_KEY_DOCUMENT.test(link)) return connectByDocument(link, flags);
  const sessions = sessionOptionsOf(flags);
  const allows = readAllows(flags);
  const server = expandOutbound({ link, allowStreamCipher: allows.streamCiphers, ...sessions }, allows.plugins);
  const { arrivesAt } = await import('../engine/loops.ts');
  // Both default to 1080, and the engine's own complaint speaks of a config.
  if ('server' in server && arrivesAt(own, parseAddress(server.server))) {
    throw new UsageError('the link names the port that this proxy would listen on: give --listen another');
  }
  const log = openLog({ level: flags.logLevel });
  const config = withAllows(
    {
      inbounds: { proxy: { type: 'proxy', listen } },
      outbounds: { server: mayBeDynamicKey(link) ? { link, ...sessions } : server },
      default: 'server',
    },
    allows,
  );
  await runClient(config, server.type === 'dynamic' ? server.url : undefined, flags, log);
}

export function addConnect(program: Command): void {
  acceptLink(
    acceptScripts(acceptTun(acceptAllows(program.command('connect')))),
    'an ss://, brook://, ssh://, socks5://, http:// or https:// link, or a dynamic key',
  )
    .description('run a local SOCKS4, SOCKS5 and HTTP proxy that goes through the server in a link')
    .option('--listen <host:port>', 'where applications reach the proxy', '127.0.0.1:1080')
    .option('--signed-by <file>', 'a public key: the link is then a mirror of a bundle that it has signed')
    .option(
      '--data <folder>',
      "where a dynamic key's last good copy and fake DNS are kept (default: in the user's state folder)",
    )
    .option(
      '--shape <shape>',
      'pad, adaptive, constant:16mbit, constant:UP/DOWN or a profile file; needs a winnow server',
    )
    .option('--datagram-shape <shape>', 'send UDP in a link of its own: constant:RATE or a profile; needs a 2022 key')
    .option('--mux', 'carry everything, UDP too, in a few long connections; needs a winnow server')
    .addOption(logLevelOption())
    .addHelpText(
      'after',
      examples(
        "winnow connect 'ss://…'",
        "sudo winnow connect 'ss://…' --tun --kill-switch",
        "winnow connect 'ss://…' --shape constant:1mbit/8mbit",
        'winnow connect https://mirror.example.com/servers.bundle --signed-by family.pub',
        'winnow connect --link-file key.txt --listen [::1]:8080',
      ),
    )
    .action(connect);
}

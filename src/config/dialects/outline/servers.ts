// The Shadowsocks servers that an access key names, as native outbounds.
import { z } from 'zod';
import type { Allows } from '../../../base/allows.ts';
import { type ConfigPath, UsageError } from '../../../base/errors.ts';
import { formatAddress, parseHost } from '../../../net/address.ts';
import { askedSessions, parseLink } from '../../../protocols/shadowsocks/link.ts';
import { findStreamMethod, isUnencrypted } from '../../../protocols/shadowsocks/methods.ts';
import { checkPrefixes } from '../../../protocols/shadowsocks/prefix.ts';
import { checkKey } from '../../../protocols/shadowsocks/secret.ts';
import type { TypedOutboundOptions } from '../../schema.ts';
import { carriersOfPlugin, serverOfLink } from '../../shadowsocks-link.ts';
import type { Translation } from '../translation.ts';

export type Server = Extract<TypedOutboundOptions, { type: 'shadowsocks' }>;

export interface Trust {
  readonly allows: Allows;
  /** Whether somebody else may change the document at any time. */
  readonly isFetched: boolean;
}

/** Outline's legacy object, which is also an entry of a SIP008 list. */
const entry = z.object({
  server: z.string(),
  server_port: z.int().min(1).max(0xffff),
  method: z.string(),
  password: z.string().nullish(),
  prefix: z.string().nullish(),
  plugin: z.string().nullish(),
  plugin_opts: z.string().nullish(),
  plugin_args: z.array(z.string()).nullish(),
  /** Our own addition, as in a link. */
  shape: z.string().nullish(),
  id: z.unknown().optional(),
  remarks: z.unknown().optional(),
});

export class Servers {
  private readonly translation: Translation;
  private readonly trust: Trust;
  private readonly names = new Map<string, string>();
  /** Whether any part of the document has been refused for lack of protection. */
  sawUnprotected = false;

  constructor(translation: Translation, trust: Trust) {
    this.translation = translation;
    this.trust = trust;
  }

  /** Returns its name: the address, which stays the same when a list is put in another order. */
  add(server: Server, from: ConfigPath): string {
    const { translation } = this;
    const { method } = server;
    if (isUnencrypted(method)) this.unprotected(from, 'this server encrypts nothing');
    const isStream = this.trust.allows.streamCiphers && findStreamMethod(method) !== undefined;
    const options = { ...server, ...(isStream && { allowStreamCipher: true }) };
    translation.at(from, () => {
      checkKey(options);
      checkPrefixes(options);
    });

    const identity = JSON.stringify(options);
    const known = this.names.get(identity);
    if (known !== undefined) return known;
    let name = server.server;
    for (let count = 2; translation.config.outbounds?.[name]; count++) name = `${server.server}#${count}`;
    this.names.set(identity, name);
    translation.addOutbound(name, options, from);
    return name;
  }

  /** The user's own file may ask for that, as it may of the tool that it was written for. */
  unprotected(from: ConfigPath, why: string, isMeant = !this.trust.isFetched): void {
    const message = `${why}, which leaves traffic unprotected`;
    this.sawUnprotected ||= !isMeant;
    if (isMeant) this.translation.warn(from, message);
    else this.translation.refuse(from, message);
  }

  fromLink(link: string, from: ConfigPath): Server {
    return this.translation.at(from, () => serverOfLink(parseLink(link), this.trust.allows));
  }

  fromEntry(from: ConfigPath): Server {
    const { translation } = this;
    const written = translation.decode(entry, 'warn', from);
    const host = translation.at([...from, 'server'], () => parseHost(written.server.trim()));
    const carriers = translation.at([...from, 'plugin'], () => this.pluginOf(written));
    return {
      type: 'shadowsocks',
      server: formatAddress({ host, port: written.server_port }),
      method: written.method,
      password: written.password ?? undefined,
      prefix: written.prefix || undefined,
      carriers,
      ...translation.at([...from, 'shape'], () => askedSessions(written.shape || undefined)),
    };
  }

  private pluginOf(written: z.infer<typeof entry>): Server['carriers'] {
    const { plugin: program, plugin_opts: options, plugin_args: args } = written;
    if (!program) return undefined;
    if (!this.trust.isFetched)
      return [{ type: 'plugin', program, options: options || undefined, args: args ?? undefined }];
    if (args?.length) throw new UsageError('a fetched document cannot give a plugin arguments');
    return carriersOfPlugin(program, options ?? undefined, this.trust.allows);
  }
}

// Another target in place of the one that was asked for, in a rule or on an outbound.
import { UsageError } from '../base/errors.ts';
import { type Address, parseHost, parsePort } from '../net/address.ts';
import type { Dialer } from '../net/dialer.ts';
import { blockedTarget } from '../net/errors.ts';
import { ipFamily } from '../net/ip.ts';
import { writtenName } from './dns/names.ts';

export function parseRewrite(text: string): Partial<Address> {
  const [, host = text, port] = (ipFamily(text) === 0 && /^(\[.*\]|[^:]*):([^:]*)$/.exec(text)) || [];
  if (port !== undefined && parsePort(port) === 0) throw new UsageError('port 0 cannot be a target');
  return {
    host: host === '' && port !== undefined ? undefined : (writtenName(host) ?? parseHost(host)),
    port: port === undefined ? undefined : parsePort(port),
  };
}

/** It carries no datagrams and accepts no connections, whose senders could not be told back as they were asked for. */
export function withRewrite(dialer: Dialer, text: string): Dialer {
  const { host, port } = parseRewrite(text.trim());
  return {
    connect(asked, options) {
      const target = { host: host ?? asked.host, port: port ?? asked.port };
      // The policy has judged what was asked for, and a proxy does not ask it again.
      if (ipFamily(target.host) !== 0 && options.permits?.(target) === false) return Promise.reject(blockedTarget());
      return dialer.connect(target, options);
    },
  };
}

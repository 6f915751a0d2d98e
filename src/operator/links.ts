// What a key's holder is given.
import { formatLink } from '../protocols/shadowsocks/link.ts';
import type { Key, NodeReport, Settings } from './model.ts';

/** A key's name is the operator's own note, so no link has it. */
export function linkOf({ method, password, port, prefix, shape }: Key, node: NodeReport, settings: Settings): string {
  return formatLink({ host: settings.host ?? node.host, port: port ?? node.port, method, password, prefix, shape });
}

/** None while stock apps would refuse the certificate. */
export function dynamicLinksOf({ token }: Key, node: NodeReport): { dynamicUrl?: string; sip008Url?: string } {
  if (!node.inviteUrl || !node.isTrusted) return {};
  const url = `${node.inviteUrl}/key/${token}`;
  return { dynamicUrl: url.replace(/^https:/, 'ssconf:'), sip008Url: `${url}/sip008` };
}

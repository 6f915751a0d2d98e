// What an ACL means, as native rules and limits.
import { NetworkSet, parseNetwork } from '../../../net/cidr.ts';
import type { LimitOptions } from '../../../net/fields.ts';
import type { RuleOptions } from '../../../routing/rules/schema.ts';
import type { Acl, AclEntry } from './acl.ts';
import { unlessEmpty } from './fields.ts';

/** A rule without entries has no condition on the host. */
export interface AclRule extends Pick<RuleOptions, 'use' | 'resolve' | 'network'> {
  readonly entries?: readonly AclEntry[];
}

const PRIVATE_HOSTS = ['127.0.0.1', '10.0.0.1', '172.16.0.1', '192.168.0.1'];

export const namesIn = (list: readonly AclEntry[]): AclEntry[] => list.filter(({ kind }) => kind !== 'cidr');
const networksIn = (list: readonly AclEntry[]): AclEntry[] => list.filter(({ kind }) => kind === 'cidr');
const textsOf = (list: readonly AclEntry[]): string[] => list.map(({ text }) => text);
const canMatch = ({ entries }: AclRule): boolean => entries?.length !== 0;

export function conditionsOf(entries: readonly AclEntry[]): Pick<RuleOptions, AclEntry['kind']> {
  const conditions: Pick<RuleOptions, AclEntry['kind']> = {};
  for (const { kind, text } of entries) if (!conditions[kind]?.push(text)) conditions[kind] = [text];
  return conditions;
}

/** For a client, before all else goes to `proxy`. */
export function clientRules(acl: Acl, proxy: string, direct: string): AclRule[] {
  const bypassed = { entries: namesIn(acl.black), use: direct };
  const proxied = { entries: namesIn(acl.white), use: proxy };
  const rules: AclRule[] = acl.isRust ? [proxied, bypassed] : [bypassed, proxied];
  const [black, white] = [networksIn(acl.black), networksIn(acl.white)];
  if (!acl.whiteListOnly) rules.push({ entries: black, resolve: true, use: direct });
  else {
    if (white.length > 0) rules.push({ entries: black, resolve: !acl.isRust || undefined, use: direct });
    rules.push({ entries: white, resolve: true, use: proxy }, { use: direct });
  }
  // libev sends every datagram to the server.
  return rules.filter(canMatch).map((rule) => ({ ...rule, network: acl.isRust ? undefined : 'tcp' }));
}

/** For a server, before all else goes to `way`. */
export function serverRules(acl: Acl, way: string): AclRule[] {
  const rules: AclRule[] = [
    { entries: namesIn(acl.outboundBlock), use: 'block' },
    { entries: namesIn(acl.outboundAllow), use: way },
    { entries: networksIn(acl.outboundBlock), resolve: true, use: 'block' },
  ];
  if (acl.outboundAllowListOnly) {
    rules.push({ entries: networksIn(acl.outboundAllow), resolve: true, use: way }, { use: 'block' });
  }
  return rules.filter(canMatch);
}

/** Which clients a server takes. */
export function clientLimits(acl: Acl): LimitOptions | undefined {
  const ban = acl.isRust && acl.whiteListOnly ? [] : textsOf(networksIn(acl.black));
  const allow = acl.whiteListOnly ? textsOf(networksIn(acl.white)) : undefined;
  return unlessEmpty({ allow, ban: ban.length > 0 ? ban : undefined });
}

export function blocksPrivateTargets(acl: Acl): boolean {
  const blocked = new NetworkSet(textsOf(networksIn(acl.outboundBlock)).map(parseNetwork));
  return acl.outboundAllow.length === 0 && PRIVATE_HOSTS.every((host) => blocked.has(host));
}

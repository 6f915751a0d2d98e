// The native config. This schema is the source of its types, its validation and the published JSON Schema.
import { z } from 'zod';
import { delay, duration, path } from '../base/fields.ts';
import { LOG_LEVELS } from '../base/log.ts';
import { allowPlugins } from '../carriers/plugin/schema.ts';
import { clientCarriers, serverCarriers } from '../carriers/schemas.ts';
import { fallback } from '../carriers/site/schema.ts';
import { firewall } from '../device/firewall/schema.ts';
import { intercept } from '../device/intercept/schema.ts';
import { sites } from '../device/site/schema.ts';
import { redirectInbound, tproxyInbound } from '../device/transparent/schema.ts';
import { tunInbound } from '../device/tun/schema.ts';
import { INBOUND_SCHEMAS, OUTBOUND_SCHEMAS } from '../protocols/schemas.ts';
import { allowStreamCipher } from '../protocols/shadowsocks/schema.ts';
import { dns, dnsInbound } from '../routing/dns/schema.ts';
import { sourceLimits } from '../routing/limits/schema.ts';
import {
  blockOutbound,
  directOutbound,
  dynamicOutbound,
  groupOutbound,
  outboundFields,
} from '../routing/outbounds/schema.ts';
import { list, rule } from '../routing/rules/schema.ts';
import { sessionFields } from '../shaping/schema.ts';
import { manager, managerAddress } from './manager-schema.ts';
import { metrics } from './metrics-schema.ts';

type Extended<Schemas extends readonly z.ZodObject[], Extra extends z.ZodRawShape> = {
  [Index in keyof Schemas]: z.ZodObject<Schemas[Index]['shape'] & Extra, z.core.$strict>;
};

function extendEach<const Schemas extends readonly z.ZodObject[], Extra extends z.ZodRawShape>(
  schemas: Schemas,
  extra: Extra,
): Extended<Schemas, Extra> {
  return schemas.map((schema) => schema.safeExtend(extra as never)) as unknown as Extended<Schemas, Extra>;
}

const proxyFields = { carriers: clientCarriers.optional(), ...sessionFields, ...outboundFields };

const inbound = z.discriminatedUnion('type', [
  ...extendEach([...INBOUND_SCHEMAS, dnsInbound, redirectInbound, tproxyInbound], {
    carriers: serverCarriers.optional(),
    fallback: fallback.optional(),
  }),
  tunInbound,
]);

const link = z.string().describe('A link such as ss://…, brook://…, ssconf://…, socks5://…, http://… or https://….');

const typedOutbound = z.discriminatedUnion('type', [
  directOutbound,
  blockOutbound,
  groupOutbound,
  dynamicOutbound,
  ...extendEach(OUTBOUND_SCHEMAS, proxyFields),
]);

const outbound = z.union([link, z.strictObject({ link, allowStreamCipher, ...proxyFields }), typedOutbound]);

const log = z.strictObject({
  level: z.enum(LOG_LEVELS).optional().describe('How much to log. Default: info.'),
  format: z.enum(['text', 'json']).optional().describe('Of each line. Default: text.'),
  file: path.optional().describe('In place of standard error. SIGUSR1 reopens it.'),
  retention: duration.optional().describe('Starts a new file each day, and deletes those older than this.'),
  tags: z.record(z.string(), z.string()).optional().describe('Added to every line.'),
  access: z.boolean().optional().describe('Log who reaches what. Default: false.'),
});

const udp = z.strictObject({
  timeout: delay.optional().describe('How long a silent mapping lives. Default: 300s.'),
  mappings: z.int().min(1).optional().describe('The most at once. Default: 32768, or a third of the descriptor limit.'),
  mappingsPerKey: z.int().min(1).optional().describe('The most of one key or client. Default: 4096, or half of all.'),
});

export const configSchema = z.strictObject({
  inbounds: z.record(z.string(), inbound).optional().describe('Where clients connect, by name.'),
  outbounds: z.record(z.string(), outbound).optional().describe('Ways out, by name. direct and block always exist.'),
  rules: z.array(rule).optional().describe('The first match wins. Within a rule, all conditions hold.'),
  default: z
    .string()
    .optional()
    .describe('The outbound when no rule matches. Required once any is defined, else direct.'),
  lists: z.record(z.string(), list).optional().describe('Lists of names and networks for rules, by name.'),
  scripts: z.array(path).optional().describe('JavaScript modules that steer traffic, in order. They run in a sandbox.'),
  countries: path.optional().describe('An mmdb file that gives the country of an address.'),
  dns: dns.optional().describe('How this program resolves names.'),
  sites: sites.optional().describe('Other networks that are joined to this one over a datagram link, by name.'),
  intercept: intercept.optional().describe('On a client: lets scripts read and change HTTP for the named hosts.'),
  firewall: firewall.optional().describe('On a router: what winnow rules sends to a redirect or tproxy inbound.'),
  limits: z.array(sourceLimits).optional().describe('Limits for ranges of clients.'),
  allowPlugins: allowPlugins.optional(),
  udp: udp.optional().describe('Bounds on UDP mappings.'),
  manager: manager.optional().describe('Adds and removes Shadowsocks ports on request, as ss-manager does.'),
  reportTo: managerAddress.optional().describe('A manager that is told the traffic of each Shadowsocks port.'),
  metrics: metrics.optional().describe('Serves metrics for Prometheus, and a health check.'),
  user: z.string().min(1).optional().describe('The user to become once every port listens, by name or number.'),
  log: log.optional().describe('What is logged, and where.'),
});

/**
 * A device has no port, and none of a port's options. Its `listen` is always absent, but typed as `undefined` it would
 * make TypeScript take every inbound that is written with a spread for a device.
 */
type OrPortless<Options> = Options extends { listen: string }
  ? Options
  : Options & { listen?: string } & Partial<Record<'socket' | 'carriers' | 'fallback' | 'handshakeTimeout', undefined>>;

export type InboundOptions = OrPortless<z.infer<typeof inbound>>;
export type Config = Omit<z.infer<typeof configSchema>, 'inbounds'> & { inbounds?: Record<string, InboundOptions> };
export type OutboundOptions = z.infer<typeof outbound>;
export type TypedOutboundOptions = z.infer<typeof typedOutbound>;
export type LogOptions = z.infer<typeof log>;

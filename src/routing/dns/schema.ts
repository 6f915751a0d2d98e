import { z } from 'zod';
import { acceptedBy, path } from '../../base/fields.ts';
import { inboundFields, network } from '../../net/fields.ts';
import { domainFields } from '../rules/schema.ts';
import { parseFakeRange, parseFakeRange6 } from './fake-ranges.ts';

const url = z.string().describe('An IP address, or a URL: udp:// and an IP address, or tcp://, tls:// or https://.');

const server = z.union([
  url,
  z.strictObject({
    url,
    via: z.string().optional().describe('The outbound to ask through.'),
    ca: path.optional().describe("The certificates to trust, in PEM. Default: Node's own."),
  }),
]);

const servers = z.array(server).min(1);

const hosts = z.record(z.string(), z.union([z.string(), z.array(z.string())])).describe('Fixed addresses of names.');

const fake = z.strictObject({
  range: z.string().superRefine(acceptedBy(parseFakeRange)).optional().describe('For IPv4. Default: 198.19.0.0/16.'),
  range6: z
    .string()
    .superRefine(acceptedBy(parseFakeRange6))
    .optional()
    .describe('For IPv6. Default: 2001:2:0:19::/64.'),
});

export const dns = z.strictObject({
  servers: servers.optional().describe("Name servers, asked directly unless they have a via. Default: the system's."),
  prefer: z
    .enum(['ipv4', 'ipv6'])
    .optional()
    .describe('The family to try first. Default: ipv4, if this machine has it.'),
  hosts: hosts.optional(),
  fake: fake.optional().describe('The networks that fake DNS takes its addresses from.'),
});

export const dnsInbound = z.strictObject({
  type: z.literal('dns'),
  ...inboundFields,
  network: network.optional().describe('What the port listens for. Default: both.'),
  servers: servers.describe('Name servers. Without a via, the rules and the default outbound choose the way.'),
  rules: z
    .array(
      z.strictObject({
        ...domainFields,
        list: z.array(z.string()).optional().describe('Lists that hold the name.'),
        servers: servers.optional().describe('Ask these instead.'),
        block: z.literal(true).optional().describe('Answer that there is no such name.'),
      }),
    )
    .optional()
    .describe('The first match wins.'),
  fake: z.boolean().optional().describe('Answer with fake addresses, which stand for their names. Default: false.'),
  drop: z
    .array(z.enum(['A', 'AAAA']))
    .optional()
    .describe('Answer that there is no record of these types.'),
});

export type DnsOptions = z.infer<typeof dns>;
export type DnsInboundOptions = z.infer<typeof dnsInbound>;

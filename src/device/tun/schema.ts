import { z } from 'zod';
import { acceptedBy } from '../../base/fields.ts';
import { inboundFields, networks } from '../../net/fields.ts';
import { dnsInbound } from '../../routing/dns/schema.ts';
import { sniff } from '../../routing/sniff/schema.ts';
import { parseDeviceName, parseSide } from './addresses.ts';

const deviceName = z.string().superRefine(acceptedBy(parseDeviceName));

const address = z.string().superRefine(acceptedBy(parseSide));

const nameServer = z.strictObject({
  servers: dnsInbound.shape.servers.optional().describe('As in a dns inbound. Default: 1.1.1.1 and 8.8.8.8 over TCP.'),
  rules: dnsInbound.shape.rules,
  drop: dnsInbound.shape.drop,
});

export const tunInbound = z.strictObject({
  type: z.literal('tun'),
  name: deviceName.optional().describe('Of the device. Default: winnow0.'),
  address: z
    .union([address, z.array(address)])
    .optional()
    .describe('With a prefix, one for each family. The next address is the name server. Default: 198.18.0.1/30.'),
  mtu: z.int().min(1280).max(65_535).optional().describe('Of the device. Default: 65535, which is the fastest.'),
  routes: networks.optional().describe('What is sent to the device. Default: everything, in both families.'),
  dns: z
    .union([z.literal(false), nameServer])
    .optional()
    .describe("The device's name server, which becomes the system's. false leaves DNS alone."),
  fakeDns: z.boolean().optional().describe('Answer with addresses of dns.fake, so that names reach the server.'),
  killSwitch: z
    .union([
      z.boolean(),
      z.strictObject({
        allowLan: z.boolean().optional().describe('Keep private networks in reach, except for DNS. Default: false.'),
      }),
    ])
    .optional()
    .describe('Let nothing leave outside the tunnel, even while winnow is down.'),
  sniff: sniff.optional(),
  allowPrivate: inboundFields.allowPrivate,
  limits: inboundFields.limits,
});

export type TunInboundOptions = z.infer<typeof tunInbound>;

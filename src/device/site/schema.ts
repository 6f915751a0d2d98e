import { z } from 'zod';
import { networks } from '../../net/fields.ts';
import { ipFamily } from '../../net/ip.ts';

const site = z.strictObject({
  key: z.string().min(1).optional().describe('At the end that listens: the id of the one key that may join.'),
  via: z.string().optional().describe('At the end that dials: an outbound with a datagramShape.'),
  device: z
    .string()
    .regex(/^\w[\w-]{0,14}$/, 'a device has a name of up to 15 letters, digits, "_" and "-"')
    .optional()
    .describe('The TUN device to make. Default: winnow-site.'),
  address: z
    .array(z.string().refine((text) => ipFamily(text) !== 0, 'write an IP address without a prefix, such as 10.1.0.1'))
    .min(1)
    .describe("This machine's addresses as the other site sees them, one for each family in use."),
  local: networks.optional().describe('The networks here that take part. Default: only this machine.'),
  remote: networks.min(1).describe("The other site's networks, its own address included."),
  mtu: z.int().min(1280).max(9000).optional().describe('Of the device. Default: 1500.'),
});

export const sites = z.record(z.string(), site);

export type SiteOptions = z.infer<typeof site>;

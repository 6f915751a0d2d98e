import { z } from 'zod';
import { delay, path } from '../../base/fields.ts';
import { networks } from '../../net/fields.ts';

const names = z.array(z.string().min(1));

/** Whatever their number, these make one condition: the name is among them. */
export const domainFields = {
  domain: names.optional().describe('These names and their subdomains.'),
  exactDomain: names.optional().describe('These names alone.'),
  domainPattern: names.optional().describe('Regular expressions in the syntax of RE2, found anywhere in the name.'),
};

export const rule = z.strictObject({
  ...domainFields,
  cidr: networks.optional().describe("Networks that hold the target's address."),
  country: names.optional().describe("Two-letter codes of the country of the target's address."),
  list: names.optional().describe('Lists that hold the target, by its name or its address.'),
  resolve: z
    .boolean()
    .optional()
    .describe('Resolve a name here, so that the conditions on addresses see it. Default: false.'),
  port: z
    .array(z.union([z.int().min(0).max(0xffff), z.string()]))
    .optional()
    .describe('Ports, and ranges such as 6881-6889.'),
  network: z.enum(['tcp', 'udp']).optional().describe('The kind of traffic. Default: both.'),
  inbound: names.optional().describe('Names of inbounds.'),
  key: names.optional().describe('Ids of keys, and names of users.'),
  source: networks.optional().describe("Networks that hold the client's address."),
  program: names.optional().describe('Names or paths of programs on this machine. Linux only.'),
  use: z.string().optional().describe('The outbound. A rule that only rewrites uses the default one.'),
  rewrite: z.string().optional().describe('The target to use instead: host:port, host, or :port.'),
});

export const list = z.strictObject({
  file: path.optional().describe('A file of names and networks, one on each line.'),
  url: z.string().optional().describe('Where to fetch such a file.'),
  refresh: delay.optional().describe('How often to fetch it. Default: 1d.'),
  via: z.string().optional().describe('The outbound to fetch it through. Default: the default outbound.'),
});

export type RuleOptions = z.infer<typeof rule> & {
  /** Not in a config. Widens `inbound` to those that come and go without a reload, by the start of their names. */
  readonly inboundPrefix?: string;
};
export type ListOptions = z.infer<typeof list>;

import { z } from 'zod';
import { acceptedBy, delay, path } from '../../base/fields.ts';
import { networks } from '../../net/fields.ts';
import { checkMatch } from './match.ts';

const verdict = z.enum(['bypass', 'forward', 'check']);
const match = z.string().superRefine(acceptedBy(checkMatch));
const files = z.array(path);

const interfaceName = z
  .string()
  .regex(/^(?=.{1,15}$)[\w.@+-]+\*?$/, 'an interface has a name of 1 to 15 letters, digits or ._@+-, and may end in *');

const sources = z.strictObject({
  bypass: networks.optional().describe('These go direct.'),
  forward: networks.optional().describe('These go to the inbound, whatever the destination lists say.'),
  check: networks.optional().describe('For these, the destination decides.'),
  default: verdict.optional().describe('For all other sources. Default: check.'),
});

const recentResets = z.strictObject({
  within: delay.optional().describe('The longest pause between resets that count together. Default: 3s.'),
  for: delay.optional().describe('How long the destination is forwarded. Default: 1h.'),
});

const destinations = z.strictObject({
  bypass: networks.optional().describe('These are reached directly.'),
  bypassFiles: files.optional().describe('Files with more of them, parted by white space.'),
  forward: networks.optional().describe('These are reached through the inbound.'),
  forwardFiles: files.optional().describe('Files with more of them, parted by white space.'),
  recentResets: z
    .union([z.boolean(), recentResets])
    .optional()
    .describe('Forward a destination for a while after three TCP resets from it. Default: false.'),
  default: z.enum(['bypass', 'forward']).optional().describe('For all other destinations. Default: bypass.'),
});

export const firewall = z.strictObject({
  tcp: z.string().optional().describe('The redirect or tproxy inbound that takes TCP. Default: TCP is left alone.'),
  udp: z.string().optional().describe('The tproxy inbound that takes UDP. Default: UDP is left alone.'),
  interfaces: z.array(interfaceName).min(1).optional().describe('The incoming interfaces to act on. Default: all.'),
  sources: sources.optional().describe('Judged first, in the order bypass, forward, check.'),
  destinations: destinations.optional().describe('Judged in the order bypass, forward.'),
  local: verdict.optional().describe("For this machine's own TCP. Default: bypass."),
  tcpMatch: match.optional().describe('An nftables match. TCP that fails it goes direct.'),
  udpMatch: match.optional().describe('An nftables match. UDP that fails it goes direct.'),
  mark: z.int().min(1).max(0xffffffff).optional().describe('The mark of packets for a tproxy inbound. Default: 1.'),
  routeTable: z.int().min(1).max(252).optional().describe('The routing table that delivers them. Default: 100.'),
});

export type FirewallOptions = z.infer<typeof firewall>;
export type Verdict = z.infer<typeof verdict>;

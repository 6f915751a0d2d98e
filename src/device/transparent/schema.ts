import { z } from 'zod';
import { inboundFields, network } from '../../net/fields.ts';
import { sniff } from '../../routing/sniff/schema.ts';

export const redirectInbound = z.strictObject({
  type: z.literal('redirect'),
  ...inboundFields,
  sniff: sniff.optional(),
});

export const tproxyInbound = z.strictObject({
  type: z.literal('tproxy'),
  ...inboundFields,
  sniff: sniff.optional(),
  network: network.optional().describe('What the port listens for. Default: both.'),
});

export type TransparentInboundOptions = z.infer<typeof redirectInbound> | z.infer<typeof tproxyInbound>;

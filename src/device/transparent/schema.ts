import { z } from 'zod';
import { inboundFields, network } from '../../net/fields.ts';

export const redirectInbound = z.strictObject({
  type: z.literal('redirect'),
  ...inboundFields,
});

export const tproxyInbound = z.strictObject({
  type: z.literal('tproxy'),
  ...inboundFields,
  network: network.optional().describe('Default: both.'),
});

export type TransparentInboundOptions = z.infer<typeof redirectInbound> | z.infer<typeof tproxyInbound>;

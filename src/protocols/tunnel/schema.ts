import { z } from 'zod';
import { address, inboundFields, network } from '../../net/fields.ts';

export const tunnelInbound = z.strictObject({
  type: z.literal('tunnel'),
  ...inboundFields,
  target: address
    .refine((text) => !/:0+$/.test(text.trim()), 'port 0 cannot be a target')
    .describe('host:port at which everything arrives. A name is resolved by the outbound.'),
  network: network.optional().describe('What the port listens for. Default: both.'),
});

export type TunnelInboundOptions = z.infer<typeof tunnelInbound>;

import { z } from 'zod';
import { INBOUND_SCHEMAS, OUTBOUND_SCHEMAS } from '../protocols/schemas.ts';

export const configSchema = z.strictObject({
  inbounds: z.record(z.string(), z.discriminatedUnion('type', INBOUND_SCHEMAS)).optional(),
  outbounds: z.record(z.string(), z.discriminatedUnion('type', OUTBOUND_SCHEMAS)).optional(),
  default: z.string().optional().describe('The outbound to use. Required once any is defined, else direct.'),
});

export type Config = z.infer<typeof configSchema>;

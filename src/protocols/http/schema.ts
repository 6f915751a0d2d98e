import { z } from 'zod';
import { proxyServerFields } from '../proxy/schema.ts';

export const httpOutbound = z.strictObject({ type: z.literal('http'), ...proxyServerFields });

export type HttpOutboundOptions = z.infer<typeof httpOutbound>;

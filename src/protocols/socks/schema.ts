import { z } from 'zod';
import { proxyServerFields, udpInStream } from '../proxy/schema.ts';

export const socks5Outbound = z.strictObject({
  type: z.literal('socks5'),
  ...proxyServerFields,
  udpInStream: udpInStream.optional(),
});

export type Socks5OutboundOptions = z.infer<typeof socks5Outbound>;

import { z } from 'zod';
import { certificateFields, tlsServer, trustFields } from '../tls/schema.ts';

const alpn = tlsServer.shape.alpn.unwrap().min(1).optional();

export const quicServer = z.strictObject({
  type: z.literal('quic'),
  ...certificateFields,
  alpn: alpn.describe('The protocols to agree to, best first. Default: h3.'),
});

export const quicClient = z.strictObject({
  type: z.literal('quic'),
  ...trustFields,
  alpn: alpn.describe('The protocols to offer. Default: h3.'),
  shared: z
    .boolean()
    .optional()
    .describe('Whether streams share connections. Default: true, except for Brook, whose server cannot bear it.'),
});

export type QuicServerOptions = z.infer<typeof quicServer>;
export type QuicClientOptions = z.infer<typeof quicClient>;

import { z } from 'zod';
import { path } from '../../base/fields.ts';

export const tlsServer = z.strictObject({
  type: z.literal('tls'),
  cert: path.describe('The certificate and its chain, in PEM.'),
  key: path.describe('Its private key, in PEM.'),
});

export const tlsClient = z.strictObject({
  type: z.literal('tls'),
  serverName: z
    .string()
    .min(1)
    .optional()
    .describe('The name to ask for and to verify. Default: the host that is dialled.'),
  ca: path.optional().describe("The certificates to trust, in PEM. Default: Node's own."),
});

export type TlsServerOptions = z.infer<typeof tlsServer>;
export type TlsClientOptions = z.infer<typeof tlsClient>;

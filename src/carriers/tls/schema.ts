import { z } from 'zod';
import { acceptedBy, path } from '../../base/fields.ts';
import { parseAddress } from '../../net/address.ts';

const alpn = z.array(z.string().regex(/^[!-~]{1,255}$/, 'a protocol has a name such as h2 or http/1.1')).max(16);

const acme = z.strictObject({
  hosts: z.array(z.string().min(1)).min(1).max(100).describe('The names to get the certificate for.'),
  email: z.email().optional().describe('Where the authority may write to you.'),
  listen: z
    .string()
    .superRefine(acceptedBy((text: string) => parseAddress(text, '::')))
    .optional()
    .describe("Where the authority's requests to port 80 arrive. Default: :80."),
  directory: z
    .url({ protocol: /^https$/ })
    .optional()
    .describe("The authority. Default: Let's Encrypt."),
  ca: path.optional().describe("The certificates to trust for that directory, in PEM. Default: Node's own."),
});

/** Where a server's certificate comes from: exactly one of the three ways. */
export const certificateFields = {
  cert: path.optional().describe('The certificate and its chain, in PEM.'),
  key: path.optional().describe('Its private key, in PEM.'),
  selfSigned: z.boolean().optional().describe('Make a certificate and keep it in the data folder. Clients pin it.'),
  acme: acme.optional().describe("Get and renew a certificate, agreeing to the authority's terms."),
};

/** How a client knows its server. */
export const trustFields = {
  serverName: z
    .string()
    .min(1)
    .optional()
    .describe('The name to ask for and to verify. Default: the host that is dialled.'),
  ca: path.optional().describe("The certificates to trust, in PEM. Default: Node's own."),
  caText: z.string().min(1).optional().describe('As ca, but the PEM itself.'),
  pin: z
    .string()
    .regex(/^[0-9a-fA-F]{2}(:?[0-9a-fA-F]{2}){31}$/, 'a pin is the SHA-256 of a certificate: 64 hex digits')
    .optional()
    .describe('The SHA-256 of the one certificate to accept, in hex. Names and dates are then not checked.'),
  insecure: z.boolean().optional().describe('Accept any certificate, so anyone on the path can read along.'),
};

export const tlsServer = z.strictObject({
  type: z.literal('tls'),
  ...certificateFields,
  alpn: alpn.optional().describe('The protocols to agree to, best first. Default: what the carriers inside speak.'),
});

export const tlsClient = z.strictObject({
  type: z.literal('tls'),
  ...trustFields,
  alpn: alpn.optional().describe('The protocols to offer. Default: what the carrier inside speaks.'),
  fingerprint: z
    .string()
    .refine(
      (name) => name === 'chrome-like',
      'this runtime cannot send an exact browser hello: the nearest is "chrome-like"',
    )
    .meta({ enum: ['chrome-like'] })
    .optional()
    .describe("Brings the ClientHello near to Chrome's. It can still be told apart. Default: Node's own."),
});

export type TlsServerOptions = z.infer<typeof tlsServer>;
export type TlsClientOptions = z.infer<typeof tlsClient>;
export type CertificateChoice = Omit<TlsServerOptions, 'type' | 'alpn'>;
export type TrustOptions = Omit<TlsClientOptions, 'type' | 'alpn' | 'fingerprint'>;

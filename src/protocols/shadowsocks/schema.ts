import { z } from 'zod';
import { UsageError } from '../../base/errors.ts';
import { acceptedBy, rate } from '../../base/fields.ts';
import { address, inboundFields, limits, network } from '../../net/fields.ts';
import { checkPrefixes } from './prefix.ts';
import { checkKey } from './secret.ts';

export const allowStreamCipher = z
  .boolean()
  .optional()
  .describe('Accepts a stream cipher such as aes-256-cfb, which is broken. Default: false.');

const secretFields = {
  method: z.string().describe('The cipher, such as chacha20-ietf-poly1305 or 2022-blake3-aes-256-gcm.'),
  password: z
    .string()
    .optional()
    .describe('For a 2022 method, the key in base64, or "identity key:user key". Only "none" needs none.'),
  key: z.string().optional().describe('The master key in base64, in place of a password.'),
  allowStreamCipher,
};

export const maxShapeRate = rate
  .optional()
  .describe("The fastest shape that a key may ask for. Default: the inbound's, or 1gbit.");

export const keyFields = {
  id: z.string().min(1).describe('Names the key in rules, logs and metrics.'),
  limits: limits.optional().describe("For all this key's connections together."),
  maxShapeRate,
};

const key = z.strictObject({ ...keyFields, ...secretFields }).superRefine(
  acceptedBy((options) => {
    if ((checkKey(options)?.identityKeys.length ?? 0) > 1) throw new UsageError('a server takes one identity key');
  }),
);

export const shadowsocksInbound = z.strictObject({
  type: z.literal('shadowsocks'),
  ...inboundFields,
  network: network.optional().describe('What the port listens for. Default: both.'),
  keys: z.array(key).describe('Who may connect.'),
  sessions: z.boolean().optional().describe('Whether clients may shape and multiplex. Default: true.'),
  maxShapeRate,
});

export const shadowsocksOutbound = z
  .strictObject({
    type: z.literal('shadowsocks'),
    server: address.describe('Where the server is.'),
    ...secretFields,
    prefix: z
      .string()
      .optional()
      .describe('The first bytes of each TCP salt. Default: six random printable ones. Empty: a fully random salt.'),
    udpPrefix: z.string().optional().describe('The first bytes of each UDP salt. Not for 2022 methods. Default: none.'),
  })
  .superRefine(
    acceptedBy((options) => {
      checkKey(options);
      checkPrefixes(options);
    }),
  );

export type ShadowsocksInboundOptions = z.infer<typeof shadowsocksInbound>;
export type ShadowsocksOutboundOptions = z.infer<typeof shadowsocksOutbound>;

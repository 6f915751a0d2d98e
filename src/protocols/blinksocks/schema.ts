import { z } from 'zod';
import { acceptedBy, path } from '../../base/fields.ts';
import { address, inboundFields, network } from '../../net/fields.ts';
import { allowStreamCipher } from '../shadowsocks/schema.ts';
import { checkChain } from './options.ts';

export const presetParams = {
  method: z.string().optional().describe('The cipher, or the hash of base-auth.'),
  info: z.string().min(1).max(256).optional().describe('For aead-random-cipher. Default: bs-subkey.'),
  factor: z.int().min(1).max(10).optional().describe('For aead-random-cipher: scales the padding. Default: 2.'),
  file: path.optional().describe('For obfs-http: the requests and responses.'),
  sni: z
    .union([z.string().min(1).max(255), z.array(z.string().min(1).max(255)).min(1)])
    .optional()
    .describe('For obfs-tls1.2-ticket: the names to show.'),
};

const preset = z.strictObject({
  name: z.string().describe('Such as ss-base or ss-aead-cipher.'),
  params: z.strictObject(presetParams).optional().describe('Its settings.'),
});

const chainFields = {
  key: z.string().min(1).describe('The shared secret.'),
  presets: z.array(preset).min(1).max(16).describe('From the data outwards. The same on both sides.'),
  multiplex: z.boolean().optional().describe("blinksocks's own mux. The same on both sides. Default: false."),
  allowStreamCipher,
};

const NETWORK_DEFAULT =
  'What is relayed. Default: both, or tcp if the presets would encrypt connections but not datagrams.';

export const blinksocksInbound = z
  .strictObject({
    type: z.literal('blinksocks'),
    ...inboundFields,
    ...chainFields,
    network: network.optional().describe(NETWORK_DEFAULT),
  })
  .superRefine(acceptedBy((options) => checkChain(options)));

export const blinksocksOutbound = z
  .strictObject({
    type: z.literal('blinksocks'),
    server: address.describe('Where the server is.'),
    ...chainFields,
    concurrency: z.int().min(1).optional().describe('The most connections that multiplex opens. Default: 10.'),
    network: z.enum(['tcp', 'both']).optional().describe(NETWORK_DEFAULT),
  })
  .superRefine(acceptedBy((options) => checkChain(options)));

export type PresetOptions = z.infer<typeof preset>;
export type BlinksocksInboundOptions = z.infer<typeof blinksocksInbound>;
export type BlinksocksOutboundOptions = z.infer<typeof blinksocksOutbound>;

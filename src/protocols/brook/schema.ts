import { z } from 'zod';
import { address, inboundFields, network } from '../../net/fields.ts';
import { keyFields, maxShapeRate, shadowsocksInbound } from '../shadowsocks/schema.ts';

const password = z.string().min(1).describe('The password.');

/** Both ends have to agree on these. */
const wireFields = {
  withoutBrookProtocol: z
    .boolean()
    .optional()
    .describe('No encryption of its own: safe only inside TLS or QUIC. Default: false.'),
  clientHKDFInfo: z.string().min(1).optional().describe("Goes into the client's keys. Default: brook."),
  serverHKDFInfo: z.string().min(1).optional().describe("Goes into the server's keys. Default: brook."),
};

export const brookInbound = z.strictObject({
  type: z.literal('brook'),
  ...inboundFields,
  network: network.optional().describe('What the port listens for. Default: both.'),
  keys: z.array(z.strictObject({ ...keyFields, password })).describe('Who may connect.'),
  ...wireFields,
  sessions: shadowsocksInbound.shape.sessions,
  maxShapeRate,
});

export const brookOutbound = z.strictObject({
  type: z.literal('brook'),
  server: address.describe('Where the server is.'),
  password,
  udpOverStream: z
    .boolean()
    .optional()
    .describe('Datagrams travel in a connection for each target. Default: only if the way carries no UDP.'),
  ...wireFields,
});

export type BrookInboundOptions = z.infer<typeof brookInbound>;
export type BrookOutboundOptions = z.infer<typeof brookOutbound>;

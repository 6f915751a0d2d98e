import { z } from 'zod';
import { networks } from '../../net/fields.ts';
import { HEADER_NAME, HEADER_VALUE, HOST, OWN_HEADER, PATH, PATH_ADVICE } from './syntax.ts';

const path = z.string().regex(PATH, PATH_ADVICE);
const headerName = z.string().regex(HEADER_NAME, 'this is not the name of a header');

const shared = {
  type: z.literal('websocket'),
  path: path.describe('Where streams go, as in /feed.'),
  packetPath: path.optional().describe('Where datagrams go, one in each message, as Outline has it. Default: no UDP.'),
  headers: z
    .record(headerName, z.string().regex(HEADER_VALUE, 'a header holds printable ASCII on one line'))
    .refine((headers) => !Object.keys(headers).some((name) => OWN_HEADER.test(name)), {
      message: 'the carrier writes Host, Upgrade, Connection and the key itself: for Host, use "host"',
    })
    .optional()
    .describe("Added to a client's request, or to a server's answer."),
  raw: z.boolean().optional().describe('No frames after the handshake, as Brook has it. Default: false.'),
};

export const websocketServer = z.strictObject({
  ...shared,
  mux: z
    .boolean()
    .optional()
    .describe("Accepts v2ray-plugin's mux beside plain streams. Default: true, except for a tunnel."),
  unmasked: z.boolean().optional().describe('Accepts frames without a mask, as blinksocks sends. Default: false.'),
  trustedProxies: networks.optional().describe('The front proxies that may name the client. Default: none.'),
  clientHeader: headerName.optional().describe('Where they name it. Default: X-Forwarded-For.'),
});

export const websocketClient = z.strictObject({
  ...shared,
  host: z
    .string()
    .regex(HOST, 'this is not a host, with or without a port')
    .optional()
    .describe('The Host header. Default: the address that is dialled.'),
  mux: z.boolean().optional().describe("Speaks v2ray's mux, which a v2ray-plugin server expects. Default: false."),
});

export type WebSocketServerOptions = z.infer<typeof websocketServer>;
export type WebSocketClientOptions = z.infer<typeof websocketClient>;

import { z } from 'zod';
import { acceptedBy, delay, duration, rate, size } from '../base/fields.ts';
import { parseAddress } from './address.ts';
import { parseNetwork } from './cidr.ts';

export const address = z
  .string()
  .superRefine(acceptedBy((text: string) => parseAddress(text)))
  .meta({ title: 'host:port' });

export const network = z.enum(['tcp', 'udp', 'both']);

export const networks = z.array(z.string().superRefine(acceptedBy(parseNetwork)).meta({ title: 'network' }));

/** For listening and for dialling alike. */
export const socketFields = {
  fastOpen: z.boolean().optional().describe('TCP Fast Open. Default: false.'),
  mptcp: z.boolean().optional().describe('Multipath TCP. Default: false.'),
  keepAlive: z
    .union([duration, z.literal(false)])
    .optional()
    .describe('The silence before TCP probes the peer. Default: 60s.'),
};

/** What a key, an inbound or a range of clients may use, all its connections together. */
export const limitFields = {
  speed: z
    .union([
      rate,
      z.strictObject({
        up: rate.optional().describe('From the client.'),
        down: rate.optional().describe('To the client.'),
      }),
    ])
    .optional()
    .describe('Each way.'),
  data: size
    .optional()
    .describe('Bytes, up and down together, that pass unthrottled. After them: speed, or else nothing.'),
  connections: z.int().min(1).optional().describe('At once. When full, the least recently active one is closed.'),
  addresses: z
    .strictObject({
      count: z.int().min(1).describe('The most at a time.'),
      period: duration.describe('For how long an address counts after its last use.'),
      lockout: duration.optional().describe('For how long everybody is refused once there are too many.'),
    })
    .optional()
    .describe('Distinct client addresses.'),
  allow: networks.optional().describe('The only clients that may connect.'),
  ban: networks.optional().describe('Clients that may not connect.'),
};

export const limits = z.strictObject(limitFields);
export type LimitOptions = z.infer<typeof limits>;

const listenSocket = z.strictObject({
  ipv6Only: z.boolean().optional().describe('Makes [::] leave IPv4 alone. Default: false.'),
  ...socketFields,
});
export type ListenSocketOptions = z.infer<typeof listenSocket>;

/** The keys that every inbound has. */
export const inboundFields = {
  listen: z
    .string()
    .superRefine(acceptedBy((text: string) => parseAddress(text, '::')))
    .describe('host:port or interface:port. Without a host, every address. Port 0 picks a free port.'),
  allowPrivate: z
    .boolean()
    .optional()
    .describe(
      'Whether clients may reach loopback and private targets. Default: false for ssh, brook, shadowsocks and for a proxy with carriers, else true.',
    ),
  handshakeTimeout: delay.optional().describe('How long a client has to make a valid request. Default: 60s.'),
  socket: listenSocket.optional().describe('Options of the listening socket.'),
  limits: limits.optional().describe('For all its clients together.'),
};

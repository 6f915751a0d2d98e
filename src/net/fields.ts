import { z } from 'zod';
import { acceptedBy, duration } from '../base/fields.ts';
import { parseAddress } from './address.ts';

export const address = z.string().superRefine(acceptedBy((text: string) => parseAddress(text)));

export const network = z.enum(['tcp', 'udp', 'both']);

/** The keys that every inbound has. */
export const inboundFields = {
  listen: z
    .string()
    .superRefine(acceptedBy((text: string) => parseAddress(text, '::')))
    .describe('host:port. Without a host, every address. Port 0 picks a free port.'),
  allowPrivate: z
    .boolean()
    .optional()
    .describe('Whether clients may reach loopback and private targets. Default: false for shadowsocks, else true.'),
  handshakeTimeout: duration.optional().describe('How long a client has to make a valid request. Default: 60s.'),
};

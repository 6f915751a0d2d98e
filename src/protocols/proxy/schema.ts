import { z } from 'zod';
import { acceptedBy } from '../../base/fields.ts';
import { parseHost } from '../../net/address.ts';
import { inboundFields } from '../../net/fields.ts';

/** SOCKS5 gives each of the two a length of one byte. */
const credential = z
  .string()
  .min(1)
  .refine((text) => Buffer.byteLength(text) <= 255, 'must fit in 255 bytes');

const user = z.strictObject({
  name: credential.refine((name) => !name.includes(':'), 'must not hold ":", where HTTP ends the name'),
  password: credential,
});

export const proxyInbound = z.strictObject({
  type: z.literal('proxy'),
  ...inboundFields,
  users: z.array(user).optional().describe('Who may use the proxy. Default: anyone. An empty list: nobody.'),
  udpHost: z
    .string()
    .superRefine(acceptedBy(parseHost))
    .optional()
    .describe('The host that SOCKS5 clients are told to send datagrams to. Default: the address they connected to.'),
});

export type ProxyInboundOptions = z.infer<typeof proxyInbound>;

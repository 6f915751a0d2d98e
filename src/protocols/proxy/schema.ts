import { z } from 'zod';
import { acceptedBy, delay, duration } from '../../base/fields.ts';
import { parseHost } from '../../net/address.ts';
import { address, inboundFields, limits } from '../../net/fields.ts';

/** SOCKS5 gives each of the two a length of one byte. */
const credential = z
  .string()
  .min(1)
  .refine((text) => Buffer.byteLength(text) <= 255, 'must fit in 255 bytes');

const user = z.strictObject({
  name: credential
    .refine((name) => !name.includes(':'), 'must not hold ":", where HTTP ends the name')
    .describe('The user name.'),
  password: credential.describe('The password.'),
  limits: limits.optional().describe("For all this user's connections together."),
});

const userCheck = z.strictObject({
  url: z.string().describe('Is asked with ?token=HEX&user=NAME. 200 admits, and its body is the id of the user.'),
  validFor: duration.optional().describe('How long an admission is remembered. Default: 1h.'),
  invalidFor: duration.optional().describe('How long a refusal is remembered. Default: 30m.'),
  timeout: delay.optional().describe('How long an answer may take. Default: 10s.'),
});
export type UserCheckOptions = z.infer<typeof userCheck>;

export const udpInStream = z
  .enum(['mieru', 'mieru-v1'])
  .describe("SOCKS5 datagrams travel in the association's connection, framed as in mieru 2 and later, or mieru 1.");

/** The keys that SOCKS5 and HTTP outbounds share. */
export const proxyServerFields = {
  server: address.describe('host:port of the proxy.'),
  username: credential.optional().describe('The user name. Default: no login.'),
  password: credential.optional().describe('Needs a username.'),
};

export const proxyInbound = z.strictObject({
  type: z.literal('proxy'),
  ...inboundFields,
  users: z.array(user).optional().describe('Who may use the proxy. Default: anyone. An empty list: nobody.'),
  userCheck: userCheck.optional().describe('A service that is asked about logins which are not among the users.'),
  protocols: z
    .array(z.enum(['socks5', 'socks4', 'http']))
    .min(1)
    .optional()
    .describe('What the port speaks. Default: all three.'),
  commands: z
    .array(z.enum(['connect', 'bind', 'associate']))
    .optional()
    .describe('The SOCKS commands that are served. Default: all three.'),
  udpInStream: udpInStream.optional(),
  udpWithoutAssociation: z
    .boolean()
    .optional()
    .describe("Relay anyone's SOCKS5 datagrams at the listening port. Not with users or carriers. Default: false."),
  udpHost: z
    .string()
    .superRefine(acceptedBy(parseHost))
    .optional()
    .describe('The host that SOCKS5 clients are told to send datagrams to. Default: the address they connected to.'),
});

export type ProxyInboundOptions = z.infer<typeof proxyInbound>;

import { z } from 'zod';
import { delay, path } from '../../base/fields.ts';
import { osshClient } from '../../carriers/ossh/schema.ts';
import { splitClient } from '../../carriers/split/schema.ts';
import { limitFields, socketFields } from '../../net/fields.ts';
import { sessionFields } from '../../shaping/schema.ts';

const socket = z.strictObject({
  sourceIpv4: z.ipv4().optional().describe('The local address for IPv4.'),
  sourceIpv6: z.ipv6().optional().describe('The local address for IPv6.'),
  interface: z
    .string()
    .regex(/^[!-~]{1,15}$/, 'an interface has a name of 1 to 15 characters, without spaces')
    .optional()
    .describe('The interface to send from.'),
  mark: z.int().min(0).max(0xffffffff).optional().describe('The firewall mark.'),
  ...socketFields,
});

const dial = z.strictObject({
  timeout: delay.optional().describe('For each attempt. Default: 30s.'),
  attempts: z.int().min(1).max(100).optional().describe('How often to try. Default: 1.'),
  interval: delay.optional().describe('From the start of one attempt to the start of the next, at least. Default: 1s.'),
  resend: delay
    .optional()
    .describe(
      'When no byte has come back after this time, send the opening bytes again on a new connection. Default: never.',
    ),
});

const idle = z.strictObject({
  both: delay.optional().describe('While both directions are open.'),
  uplink: delay.optional().describe('While only the client can still send. Default: as both.'),
  downlink: delay.optional().describe('While only the target can still send. Default: as both.'),
});

const localFields = {
  socket: socket.optional().describe("Options of this machine's sockets. Not with via, whose last hop owns those."),
  dial: dial.optional().describe('How long and how often to try.'),
  idle: idle.optional().describe('How long a connection may be silent. Default: for ever.'),
  speed: limitFields.speed.describe('For each connection, each way.'),
  rewrite: z.string().optional().describe('The target to use instead: host:port, host, or :port. TCP only.'),
};

/** The keys that every proxy and group has. */
export const outboundFields = {
  via: z.string().optional().describe('The outbound through which the server is reached.'),
  ...localFields,
};

export const directOutbound = z.strictObject({
  type: z.literal('direct'),
  carriers: z
    .array(z.discriminatedUnion('type', [splitClient, osshClient]))
    .max(1)
    .optional()
    .describe("Splits the ClientHello of the application's own TLS, or hides the handshake of its own SSH."),
  ...localFields,
});

export const blockOutbound = z.strictObject({
  type: z.literal('block'),
  mode: z
    .enum(['reset', 'hang'])
    .optional()
    .describe('Whether a connection is reset, or left unanswered. Default: reset.'),
});

export const groupOutbound = z.strictObject({
  type: z.enum(['failover', 'random', 'round-robin', 'fastest']),
  of: z.array(z.string()).min(1).describe('The names of its members.'),
  preferFirst: z
    .boolean()
    .optional()
    .describe('For failover: go back to an earlier member once it works again. Default: false.'),
  check: z
    .strictObject({
      url: z.string().optional().describe('Gets a HEAD request through each member. Default: none is sent.'),
      interval: delay.optional().describe('Between checks, or until a failed member is tried again. Default: 30s.'),
      timeout: delay.optional().describe('How long a member has to bring an answer. Default: 5s.'),
    })
    .optional()
    .describe("How the members' health is judged."),
  ...outboundFields,
});

export const dynamicOutbound = z.strictObject({
  type: z.literal('dynamic'),
  url: z.string().describe('The dynamic key: ssconf://… or https://….'),
  signedBy: path.optional().describe('A public key. The URL is then a mirror of a bundle that it has signed.'),
  refresh: delay.optional().describe('How often to fetch it. Default: 1h.'),
  ca: path.optional().describe("The certificates to trust, in PEM. Default: Node's own."),
  allowStreamCipher: z.boolean().optional().describe('Lets the document name a stream cipher. Default: false.'),
  ...sessionFields,
  ...outboundFields,
});

export type DynamicOptions = z.infer<typeof dynamicOutbound>;
export type SpeedOptions = NonNullable<z.infer<typeof limitFields.speed>>;
export type OutboundSocketOptions = z.infer<typeof socket>;
export type DialPolicyOptions = z.infer<typeof dial>;
export type IdleOptions = z.infer<typeof idle>;
export type BlockOptions = z.infer<typeof blockOutbound>;
export type GroupOptions = z.infer<typeof groupOutbound>;

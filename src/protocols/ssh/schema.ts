import { z } from 'zod';
import { acceptedBy, path } from '../../base/fields.ts';
import { address, inboundFields, limits } from '../../net/fields.ts';
import { parseHostKey, parsePublicKey } from './fingerprint.ts';

const user = z
  .strictObject({
    name: z.string().min(1).describe('The user name.'),
    password: z.string().min(1).optional().describe('The password.'),
    publicKey: z.string().superRefine(acceptedBy(parsePublicKey)).optional().describe('The line of a .pub file.'),
    limits: limits.optional().describe("For all this user's connections together."),
  })
  .refine(({ password, publicKey }) => (password ?? publicKey) !== undefined, 'needs a password or a publicKey');

export const sshInbound = z.strictObject({
  type: z.literal('ssh'),
  ...inboundFields,
  users: z.array(user).describe('Who may forward ports.'),
  hostKey: path.optional().describe('A private key without a passphrase. Default: one made once in the state folder.'),
});

export const sshOutbound = z.strictObject({
  type: z.literal('ssh'),
  server: address.describe('host:port of the SSH server.'),
  username: z.string().min(1).describe('The user name.'),
  password: z.string().min(1).optional().describe('This or privateKey is needed.'),
  privateKey: path.optional().describe('A key as ssh-keygen writes it.'),
  passphrase: z.string().min(1).optional().describe('Opens privateKey.'),
  hostKey: z
    .string()
    .superRefine(acceptedBy(parseHostKey))
    .describe("The server's key: SHA256:… as ssh-keygen -l prints it, or the line of its .pub file."),
});

export type SshInboundOptions = z.infer<typeof sshInbound>;
export type SshOutboundOptions = z.infer<typeof sshOutbound>;

import { z } from 'zod';
import { acceptedBy } from '../base/fields.ts';
import { serverCarriers } from '../carriers/schemas.ts';
import { parseHost } from '../net/address.ts';
import { inboundFields, network } from '../net/fields.ts';
import { parseManagerAddress } from './manager-address.ts';

export const managerAddress = z.string().superRefine(acceptedBy(parseManagerAddress));

const { listen: _, ...portFields } = inboundFields;

/** All but `listen` describes the ports that are added. */
export const manager = z.strictObject({
  listen: managerAddress.describe('host:port for UDP, or the absolute path of a Unix datagram socket.'),
  hosts: z
    .array(z.string().superRefine(acceptedBy(parseHost)))
    .min(1)
    .optional()
    .describe('Where added ports listen. Default: every address.'),
  method: z.string().optional().describe('For a request that names none. Default: chacha20-ietf-poly1305.'),
  allowStreamCipher: z.boolean().optional().describe('Lets a request name a stream cipher. Default: false.'),
  network: network.optional().describe('For a request that names no mode. Default: both.'),
  carriers: serverCarriers.optional(),
  ...portFields,
});

export type ManagerOptions = z.infer<typeof manager>;

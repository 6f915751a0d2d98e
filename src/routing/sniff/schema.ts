import { z } from 'zod';
import { delay } from '../../base/fields.ts';

/** For the inbounds that are told only an address. */
export const sniff = z
  .union([
    z.boolean(),
    z.strictObject({
      ports: z
        .array(z.int().min(1).max(0xffff))
        .optional()
        .describe('Where the client speaks first. Default: 80, 443, 465, 853, 993, 995, 8080 and 8443.'),
      timeout: delay
        .optional()
        .describe('The wait on those ports, and for the rest of a hello. Then the client is refused. Default: 10s.'),
      otherPorts: delay.optional().describe('The wait for a first byte on other ports. Default: 300ms.'),
    }),
  ])
  .describe('Read the name from TLS SNI or HTTP Host, when a rule could use it. Default: true.');

export type SniffOptions = z.infer<typeof sniff>;

import { z } from 'zod';
import { acceptedBy, delay } from '../../base/fields.ts';
import { parsePrefix, parsePrefixName } from './prefix.ts';

const keyword = z.string().min(1).describe('The secret that both ends share.');
const prefix = z.string().min(1).superRefine(acceptedBy(parsePrefix));

export const osshServer = z.strictObject({
  type: z.literal('ossh'),
  keyword,
  prefixes: z
    .record(z.string(), prefix)
    .optional()
    .describe("What the answer opens with, by the client's prefixName. Default: 24 random bytes."),
});

export const osshClient = z.strictObject({
  type: z.literal('ossh'),
  keyword,
  prefix: prefix.optional().describe('What a connection opens with. Each character up to U+00FF is one byte.'),
  prefixName: z.string().superRefine(acceptedBy(parsePrefixName)).optional().describe("Picks the server's prefix."),
  prefixPause: delay.optional().describe('Sends the prefix alone, and the rest this much later.'),
});

export type OsshServerOptions = z.infer<typeof osshServer>;
export type OsshClientOptions = z.infer<typeof osshClient>;

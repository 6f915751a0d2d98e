import { z } from 'zod';

function range(least: number, most: number): z.ZodArray<z.ZodInt> {
  return z
    .array(z.int().min(least).max(most))
    .length(2)
    .refine(([low = 0, high = low]) => low <= high, 'write the smaller number first');
}

export const splitClient = z.strictObject({
  type: z.literal('split'),
  by: z.enum(['tcp', 'record']).optional().describe('Cut a ClientHello into TCP writes, or TLS records. Default: tcp.'),
  size: range(1, 16_384)
    .optional()
    .describe('The least and most bytes of a piece. Default: one cut, in the middle of the server name.'),
  delay: range(0, 1000).optional().describe('The least and most milliseconds between pieces. Default: [1, 5].'),
});

export type SplitOptions = z.infer<typeof splitClient>;

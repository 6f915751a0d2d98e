// What several routes share. The schemas check shapes; `checkTerms` judges the values, as it does for the commands.
import { z } from '@hono/zod-openapi';

export const bytes = z.int().min(0);
export const time = z.int().describe('Milliseconds since 1970.');
export const port = z.int().min(1).max(0xffff);
export const serverName = z.string().min(1).max(100);
export const keyId = z.object({ id: z.string() });

export const dataLimit = z
  .discriminatedUnion('period', [
    z.strictObject({ bytes, period: z.enum(['rolling', 'total']) }),
    z.strictObject({ bytes, period: z.literal('monthly'), day: z.int().min(1).max(31) }),
  ])
  .describe('Up and down together. Rolling is the last 30 days; monthly starts anew on its day, in UTC.')
  .openapi('DataLimit');

/** A whole number in a query. */
export const count = (least: number, most: number): z.ZodType<number, unknown> =>
  z.coerce.number().int().min(least).max(most).openapi({ type: 'integer', minimum: least, maximum: most });

export const search = z.string().max(200).optional().describe('Text within the name, in any case, or a whole id.');
export const offset = count(0, 1e9).optional();

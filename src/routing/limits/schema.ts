import { z } from 'zod';
import { limitFields, networks } from '../../net/fields.ts';

export const sourceLimits = z.strictObject({
  source: networks.describe('The clients that share these limits.'),
  ...limitFields,
});

export type SourceLimitOptions = z.infer<typeof sourceLimits>;

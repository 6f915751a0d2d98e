import { z } from 'zod';
import { path } from '../../base/fields.ts';
import { inboundFields } from '../../net/fields.ts';

export const filesInbound = z.strictObject({
  type: z.literal('files'),
  ...inboundFields,
  root: path.describe('The folder whose files are served.'),
  password: z
    .string()
    .min(1)
    .optional()
    .describe('Asked for by HTTP Basic, with any user name. Default: anyone who can connect may read.'),
});

export type FilesInboundOptions = z.infer<typeof filesInbound>;

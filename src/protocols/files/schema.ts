import { z } from 'zod';
import { path } from '../../base/fields.ts';
import { inboundFields } from '../../net/fields.ts';

export const filesInbound = z.strictObject({
  type: z.literal('files'),
  ...inboundFields,
  root: path.describe('The folder whose files anyone who can connect may read.'),
});

export type FilesInboundOptions = z.infer<typeof filesInbound>;

import { z } from 'zod';
import { path } from '../base/fields.ts';
import { inboundFields } from '../net/fields.ts';

export const metrics = z.strictObject({
  listen: inboundFields.listen,
  path: z.string().optional().describe('In place of /metrics. A long random one serves as a password.'),
  countries: path.optional().describe('An mmdb file that gives the label "location".'),
  networks: path.optional().describe('An mmdb file that gives the labels "asn" and "asorg".'),
});

export type MetricsOptions = z.infer<typeof metrics>;

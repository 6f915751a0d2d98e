import { z } from 'zod';
import { path } from '../../base/fields.ts';

export const intercept = z.strictObject({
  hosts: z
    .array(z.string().min(1))
    .min(1)
    .describe('As example.org, or *.example.org for its subdomains. Ports 80 and 443, unless one follows: name:8443.'),
  authority: path.describe('The folder that `winnow ca make` wrote on this device.'),
  upstreamCa: path.optional().describe("Authorities in PEM to accept for the hosts' own certificates, beside Node's."),
});

export type InterceptOptions = z.infer<typeof intercept>;

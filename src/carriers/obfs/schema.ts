import { z } from 'zod';

const mode = z.enum(['http', 'tls']).describe("Which of simple-obfs's disguises.");
const host = z.string().regex(/^[!-~]{1,255}$/, 'write a host name, without spaces');
const method = z.string().regex(/^[A-Za-z]{1,16}$/, 'write an HTTP method, such as GET');

export const obfsServer = z.strictObject({
  type: z.literal('obfs'),
  mode,
  host: host.optional().describe('In the mode http, the only Host to accept. Default: any.'),
  method: method.optional().describe('In the mode http, the only method to accept. Default: any.'),
});

export const obfsClient = z.strictObject({
  type: z.literal('obfs'),
  mode,
  host: host.optional().describe('The name to show as Host or SNI. Default: cloudfront.net, as in simple-obfs.'),
  path: z
    .string()
    .regex(/^\/[!-~]{0,1023}$/, 'write a path that starts with "/", without spaces')
    .optional()
    .describe('In the mode http, the path to ask for. Default: /.'),
  method: method.optional().describe('In the mode http, the method. Default: GET.'),
  directUdp: z
    .boolean()
    .optional()
    .describe('Sends datagrams straight to the server, undisguised, as libev does. Default: false, no UDP.'),
});

export type ObfsServerOptions = z.infer<typeof obfsServer>;
export type ObfsClientOptions = z.infer<typeof obfsClient>;

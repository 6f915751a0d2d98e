import { z } from 'zod';

const path = z
  .string()
  .regex(/^\/[!-"$->@-~]*$/, 'a path starts with "/", and has no space, "?" or "#"')
  .optional()
  .describe('The path of the requests. One that cannot be guessed hides the proxy. Default: /.');

export const http2Server = z.strictObject({ type: z.literal('http2'), path });

export const http2Client = z.strictObject({
  type: z.literal('http2'),
  path,
  host: z
    .string()
    .regex(/^[\w.:[\]-]+$/, 'a host is a name or an address, with a port or without')
    .optional()
    .describe("The requests' authority. Default: the server that is dialled."),
});

export type Http2ServerOptions = z.infer<typeof http2Server>;
export type Http2ClientOptions = z.infer<typeof http2Client>;

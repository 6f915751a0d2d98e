import { z } from 'zod';
import { http2Client, http2Server } from './http2/schema.ts';
import { obfsClient, obfsServer } from './obfs/schema.ts';
import { osshClient, osshServer } from './ossh/schema.ts';
import { plugin, pluginClient } from './plugin/schema.ts';
import { quicClient, quicServer } from './quic/schema.ts';
import { splitClient } from './split/schema.ts';
import { tlsClient, tlsServer } from './tls/schema.ts';
import { websocketClient, websocketServer } from './websocket/schema.ts';

const ORDER = 'What the protocol travels in, from the wire inwards.';

export const serverCarriers = z
  .array(
    z.discriminatedUnion('type', [tlsServer, websocketServer, http2Server, quicServer, obfsServer, osshServer, plugin]),
  )
  .describe(ORDER);
export const clientCarriers = z
  .array(
    z.discriminatedUnion('type', [
      tlsClient,
      websocketClient,
      http2Client,
      quicClient,
      obfsClient,
      osshClient,
      splitClient,
      pluginClient,
    ]),
  )
  .describe(ORDER);

export type ServerCarrierOptions = z.infer<typeof serverCarriers>[number];
export type ClientCarrierOptions = z.infer<typeof clientCarriers>[number];

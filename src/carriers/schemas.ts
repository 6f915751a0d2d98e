import { z } from 'zod';
import { plugin, pluginClient } from './plugin/schema.ts';
import { tlsClient, tlsServer } from './tls/schema.ts';

const ORDER = 'What the protocol travels in, from the wire inwards.';

export const serverCarriers = z.array(z.discriminatedUnion('type', [tlsServer, plugin])).describe(ORDER);
export const clientCarriers = z.array(z.discriminatedUnion('type', [tlsClient, pluginClient])).describe(ORDER);

export type ServerCarrierOptions = z.infer<typeof serverCarriers>[number];
export type ClientCarrierOptions = z.infer<typeof clientCarriers>[number];

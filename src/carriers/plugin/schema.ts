import { z } from 'zod';
import { PLUGIN_NAME, PLUGIN_NAME_ADVICE } from '../../base/allows.ts';

export const plugin = z.strictObject({
  type: z.literal('plugin'),
  program: z.string().min(1).meta({ format: 'program' }).describe('A SIP003 plugin: a name on the PATH, or a path.'),
  options: z.string().optional().describe('Its SS_PLUGIN_OPTIONS, as in "obfs=http;obfs-host=example.com".'),
  args: z.array(z.string()).optional().describe('Its arguments. No shell reads them.'),
});

export const pluginClient = plugin.extend({
  directUdp: z
    .boolean()
    .optional()
    .describe('Sends datagrams straight to the server, without the plugin, as libev does. Default: false, no UDP.'),
});

export const allowPlugins = z
  .array(z.string().regex(PLUGIN_NAME, PLUGIN_NAME_ADVICE))
  .describe('The only plugins that a link or a fetched document may name. Default: none.');

export type PluginOptions = z.infer<typeof plugin>;
export type PluginClientOptions = z.infer<typeof pluginClient>;

// Plugins whose work our own carriers do. A path, an argument or an option that those lack means the program itself.
import { carriersOfObfsPlugin, isObfsPlugin } from '../obfs/plugin-options.ts';
import type { ClientCarrierOptions, ServerCarrierOptions } from '../schemas.ts';
import { carriersOfV2rayPlugin, serverCarriersOfV2rayPlugin, V2RAY_PLUGIN } from '../websocket/v2ray-plugin.ts';
import type { PluginOptions } from './schema.ts';

export function builtInClient({ program, options, args }: PluginOptions): ClientCarrierOptions[] | undefined {
  if (args?.length) return undefined;
  if (isObfsPlugin(program)) return carriersOfObfsPlugin(options);
  return V2RAY_PLUGIN.test(program) ? carriersOfV2rayPlugin(options) : undefined;
}

export function builtInServer({ program, options, args }: PluginOptions): ServerCarrierOptions[] | undefined {
  if (args?.length) return undefined;
  if (isObfsPlugin(program)) return carriersOfObfsPlugin(options);
  return V2RAY_PLUGIN.test(program) ? serverCarriersOfV2rayPlugin(options) : undefined;
}

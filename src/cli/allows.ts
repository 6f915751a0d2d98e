// The user's consent to what a link or another tool's config may ask for.
import type { Command } from 'commander';
import { type Allows, PLUGIN_NAME, PLUGIN_NAME_ADVICE } from '../base/allows.ts';
import { UsageError } from '../base/errors.ts';

export interface AllowFlags {
  allowStreamCiphers?: boolean;
  allowPlugin?: string[];
}

export function acceptAllows(command: Command): Command {
  return command
    .option('--allow-stream-ciphers', "accept a broken cipher such as aes-256-cfb in a link or another tool's config")
    .option(
      '--allow-plugin <name>',
      'let a link or a fetched document run this plugin; may be repeated',
      (name, earlier: string[] = []) => [...earlier, name],
    );
}

function pluginNames(source: string, names: string[]): string[] {
  if (names.every((name) => PLUGIN_NAME.test(name))) return names;
  throw new UsageError(`${source}: ${PLUGIN_NAME_ADVICE}`);
}

/** The flags and the environment together. */
export function readAllows(flags: AllowFlags = {}): Allows {
  const { WINNOW_ALLOW_STREAM_CIPHERS: ciphers = '', WINNOW_ALLOW_PLUGINS: plugins = '' } = process.env;
  if (!/^(1|0|true|false|)$/i.test(ciphers)) throw new UsageError('WINNOW_ALLOW_STREAM_CIPHERS: write 1 or 0');
  const listed = plugins.split(',').flatMap((name) => name.trim() || []);
  return {
    streamCiphers: flags.allowStreamCiphers === true || /^(1|true)$/i.test(ciphers),
    plugins: [
      ...pluginNames('--allow-plugin', flags.allowPlugin ?? []),
      ...pluginNames('WINNOW_ALLOW_PLUGINS', listed),
    ],
  };
}

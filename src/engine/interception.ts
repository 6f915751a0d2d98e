import { at, ConfigError } from '../base/errors.ts';
import type { Config } from '../config/schema.ts';
import type { Interceptor } from '../routing/interception.ts';
import { isServerSide } from './inbounds.ts';
import type { Parts } from './parts.ts';

/** Interception is for a device's own user, so no config that serves others may have it. */
export async function buildInterceptor(config: Config, parts: Parts): Promise<Interceptor | undefined> {
  const { intercept, inbounds = {}, manager } = config;
  if (!intercept) return undefined;
  const server = Object.entries(inbounds).find(([, inbound]) => isServerSide(inbound));
  if (server || manager) {
    const what = server ? `the inbound "${server[0]}"` : 'the manager';
    throw new ConfigError(['intercept'], `interception is for a client alone, and ${what} serves other devices`);
  }
  const { HttpInterceptor } = await import('../device/intercept/interceptor.ts');
  const recipe = { name: 'interception', options: intercept };
  return at(['intercept'], () => parts.get(recipe, (context) => new HttpInterceptor(intercept, context)));
}

// winnow-proxy. Importing it loads nothing else: the engine and the validator come with the first call.
import type { Dialer, DialerOptions, Engine, EngineOptions } from './types.ts';

export type {
  Address,
  AgentOptions,
  Carrier,
  CarrierContext,
  CarrierRole,
  Dialer,
  DialerOptions,
  Dispatcher,
  Engine,
  EngineOptions,
  Extensions,
  Inbound,
  InboundContext,
  Logger,
  Outbound,
  OutboundContext,
  OwnOptions,
  TlsOptions,
} from './types.ts';

/** `config` is what a native config file holds. Resolves once every inbound listens. */
export async function startEngine(config: object, options: EngineOptions = {}): Promise<Engine> {
  return (await import('./engine.ts')).openEngine(config, options);
}

/** `link` is any that `winnow connect` takes. */
export async function createDialer(link: string, options: DialerOptions = {}): Promise<Dialer> {
  return (await import('./dialer.ts')).openDialer(link, options);
}

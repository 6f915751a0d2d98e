import { randomBytes } from 'node:crypto';
import { at, ConfigError, UsageError } from '../../base/errors.ts';
import { type Log, SILENT } from '../../base/log.ts';
import { parseManagerAddress } from '../../config/manager-address.ts';
import type { Config } from '../../config/schema.ts';
import { listensOnLoopback } from '../../net/address.ts';
import { core, dataPath } from '../../net/core.ts';
import { DEFAULT_METHOD, findMethod, findStreamMethod } from '../../protocols/shadowsocks/methods.ts';
import { type ManagedConfig, portFor } from './ports.ts';

function requireSocket(text: string): void {
  if (core || typeof parseManagerAddress(text) !== 'string') return;
  throw new UsageError(
    `Node.js has no Unix datagram sockets, so they need the native core, and the portable path is in use (${dataPath.reason}): use a UDP address such as 127.0.0.1:6001`,
  );
}

/** A config with one port as a request would add it. */
function sampleOf(config: ManagedConfig): Config {
  const { method = DEFAULT_METHOD } = config.manager;
  const password = randomBytes((findStreamMethod(method) ?? findMethod(method)).keyBytes).toString('base64');
  return { inbounds: Object.fromEntries(portFor(1, { password }, config).inbounds) };
}

/**
 * Finds now what would fail every `add` later, by having `build` try a sample port. That also loads the code for
 * such ports, which the user that the process becomes may be unable to read.
 */
export async function checkManagement(
  config: Config,
  log: Log,
  build: (sample: Config, log: Log) => Promise<unknown>,
): Promise<void> {
  const { manager, reportTo } = config;
  if (reportTo !== undefined) at(['reportTo'], () => requireSocket(reportTo));
  if (!manager) return;
  at(['manager', 'listen'], () => requireSocket(manager.listen));
  const sample = at(['manager', 'method'], () => sampleOf({ ...config, manager }));
  await build(sample, SILENT).catch((error) => {
    throw error instanceof ConfigError ? new ConfigError(['manager', ...error.path.slice(2)], error.message) : error;
  });

  const address = parseManagerAddress(manager.listen);
  if (typeof address === 'string' || listensOnLoopback(manager.listen)) return;
  log.warn('the manager asks for no password: anyone who can reach its address can read every password and add ports', {
    address: manager.listen,
  });
}

// The HTTPS endpoint that anybody may reach: invites and dynamic keys.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { messageOf, UsageError } from '../../base/errors.ts';
import { importLater } from '../../base/later.ts';
import { throttled } from '../../base/throttle.ts';
import type { LiveCertificate } from '../../carriers/tls/live-certificate.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { whyNotListening } from '../../net/listen-failure.ts';
import { openHttpsPort } from '../https-port.ts';
import { purgeOldInvites } from '../invites/purge.ts';
import type { Operator } from '../operator.ts';
import type { Routes } from './routes.ts';

const PURGE_MS = 3600_000;

export interface PublicOptions {
  readonly listen: Address;
  readonly certificate: LiveCertificate;
  readonly operator: Operator;
}

const loadRoutes = importLater(() => import('./routes.ts'));

export async function openPublic(options: PublicOptions): Promise<{ address: Address; close(): Promise<void> }> {
  const { listen, certificate, operator } = options;
  const warn = throttled(operator.log.warn);
  const complain = (error: unknown): void => warn('the public endpoint met an error', { error: messageOf(error) });
  let routes: Routes | undefined;

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { createRoutes } = await loadRoutes();
    routes ??= createRoutes(operator);
    await routes(request, response);
  }

  const port = await openHttpsPort({ listen, certificate: certificate.current, answer, onError: complain }).catch(
    (error) => {
      throw new UsageError(`--invites: cannot listen on ${formatAddress(listen)}: ${whyNotListening(error)}`);
    },
  );
  const renew = (): void => port.setCertificate(certificate.current);
  const unfollow = certificate.onChange(renew);
  // It may have changed while the port was being bound.
  renew();
  const purging = setInterval(() => purgeOldInvites(operator.store).catch(complain), PURGE_MS).unref();
  return {
    address: port.address,
    close() {
      unfollow();
      clearInterval(purging);
      return port.close();
    },
  };
}

// A node's HTTPS ports: the operator's and the public one, which no client of the relay can reach, and its other ways in.
import { type CertificateOptions, openCertificate } from '../../carriers/tls/live-certificate.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { whyNotListening } from '../../net/listen-failure.ts';
import { type Admin, openAdmin } from '../api/listener.ts';
import { watchLoad } from '../load.ts';
import type { Monitor } from '../monitor.ts';
import { ownCertificate } from './certificate.ts';
import type { Node } from './node.ts';
import type { OfferOptions, WantedWays } from './offer.ts';
import type { Relay } from './relay.ts';

export interface ListenerOptions
  extends Pick<CertificateOptions, 'files' | 'acme' | 'folder'>,
    Pick<OfferOptions, 'allowPrivate' | 'maxShapeRate'> {
  readonly node: Node;
  readonly relay: Relay;
  readonly monitor: Monitor;
  readonly admin: Address;
  readonly invites?: Address;
  readonly ways?: WantedWays;
  /** Is handed what has to be closed, as each thing is opened. */
  onOpen(part: { close(): void | Promise<void> }): void;
}

function cannotManage(listen: Address, error: unknown): Error {
  const cause = whyNotListening(error);
  return new Error(`cannot open the management port ${formatAddress(listen)} (${cause}): name another with --admin`);
}

export async function openListeners(options: ListenerOptions): Promise<Admin> {
  const { node: operator, relay, monitor, folder, invites, ways, files, acme, onOpen } = options;
  for (const listen of [options.admin, invites]) if (listen?.port) await relay.protect(listen.port);
  const { host, isInFleet } = await operator.node();
  if (isInFleet) onOpen(watchLoad(monitor, (load) => Object.assign(operator, { load })));
  const fallback = await ownCertificate(operator.store, host);
  const admin = await openAdmin({ listen: options.admin, certificate: fallback, operator, monitor, folder }).catch(
    (error) => Promise.reject(cannotManage(options.admin, error)),
  );
  onOpen(admin);
  await relay.protect(admin.address.port);

  const source = { files, acme, hosts: [host], fallback, folder, log: operator.log };
  const certificate = invites || ways?.https ? await openCertificate(source) : undefined;
  if (certificate) onOpen(certificate);
  if (ways) {
    const { offerWays } = await import('./offer.ts');
    await offerWays({ ...options, ways, certificate: ways.https && certificate, expectsTrust: Boolean(files ?? acme) });
  }
  if (!invites || !certificate) return admin;

  const { openPublic } = await import('../public/listener.ts');
  const endpoint = await openPublic({ listen: invites, certificate, operator });
  onOpen(endpoint);
  const { port } = endpoint.address;
  await relay.protect(port);
  operator.endpoint = (hostNow) => ({
    inviteUrl: `https://${formatAddress({ host: hostNow, port })}`,
    // The certificate was checked against the host of the start.
    isTrusted: certificate.isTrusted && hostNow === host,
    certSha256: admin.certSha256,
  });
  return admin;
}

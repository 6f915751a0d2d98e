// The certificate of an inbound: from files, self-signed, or by ACME.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createSecureContext } from 'node:tls';
import { codeOf, messageOf, UsageError } from '../../base/errors.ts';
import { replacePrivately, whyUnreadable } from '../../base/files.ts';
import { parseAddress } from '../../net/address.ts';
import type { InboundContext } from '../../net/inbound.ts';
import { trusting } from './client.ts';
import { certSha256, type LiveCertificate, openCertificate } from './live-certificate.ts';
import { makeApart } from './made-apart.ts';
import { type Pems, pemText, readKeyAndChain } from './pems.ts';
import type { CertificateChoice } from './schema.ts';

const SELF_SIGNED_FILE = 'self-signed.pem';

export type ServerCertificate = Omit<LiveCertificate, 'isTrusted'>;

const fixed = (current: Pems): ServerCertificate => ({ current, onChange: () => () => {}, close() {} });

function fromFiles(cert: string, key: string, context: InboundContext): Pems {
  const pems = { cert: pemText(context.readFile(cert)), key: pemText(context.readFile(key)) };
  try {
    // An empty string would pass for none.
    createSecureContext({ cert: Buffer.from(pems.cert), key: Buffer.from(pems.key) });
  } catch (error) {
    throw new UsageError(`${cert} and ${key} are not a certificate and its key in PEM: ${messageOf(error)}`);
  }
  return pems;
}

let unsaved: Promise<Pems> | undefined;

/** One for the whole data folder. A damaged one is never replaced, since clients have pinned it. */
async function keptSelfSigned(folder: string | undefined): Promise<Pems> {
  if (folder === undefined) {
    unsaved ??= makeApart(['localhost']);
    return unsaved;
  }
  const file = join(folder, SELF_SIGNED_FILE);
  try {
    return readKeyAndChain(pemText(await readFile(file))).pems;
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') {
      throw new UsageError(`cannot use ${file}: ${whyUnreadable(error)}. Restore it, or delete it for a new pin`);
    }
  }
  const made = await makeApart(['localhost']);
  await replacePrivately(file, made.key + made.cert).catch((error) => {
    throw new UsageError(`cannot save ${file}: ${whyUnreadable(error)}`);
  });
  return made;
}

async function selfSigned({ stateFolder, onStart, log }: InboundContext): Promise<Pems> {
  const pems = await keptSelfSigned(stateFolder);
  onStart?.(() => {
    log.info('clients have to pin the self-signed certificate', { pin: certSha256(pems.cert).toLowerCase() });
    if (stateFolder === undefined) log.warn('there is no data folder, so the pin will change at the next start');
  });
  return pems;
}

/** Inbounds that ask alike share an order, and a reload keeps it: an authority allows few of them. */
const orders = new Map<string, { readonly live: Promise<LiveCertificate>; users: number }>();

function joinOrder(
  id: string,
  open: () => Promise<LiveCertificate>,
): { live: Promise<LiveCertificate>; leave(): void } {
  const order = orders.get(id) ?? { live: open(), users: 0 };
  orders.set(id, order);
  order.users++;
  function release(): void {
    if (--order.users > 0) return;
    orders.delete(id);
    order.live.then((live) => live.close()).catch(() => {});
  }
  // A reload closes the old inbound just before it starts the new one.
  return { live: order.live, leave: () => queueMicrotask(release) };
}

async function byAcme(
  options: NonNullable<CertificateChoice['acme']>,
  context: InboundContext,
): Promise<ServerCertificate> {
  const { stateFolder: folder, log } = context;
  const { hosts, listen, ...authority } = options;
  if (authority.ca !== undefined) trusting(context.readFile(authority.ca), authority.ca);
  const acme = { ...authority, listen: listen === undefined ? undefined : parseAddress(listen, '::') };
  const fallback = await keptSelfSigned(folder);
  const listeners = new Set<() => void>();
  let current = fallback;
  let leave: (() => void) | undefined;

  context.onStart?.(() => {
    if (folder === undefined) return log.error('ACME needs a data folder, so the certificate stays self-signed');
    const open = (): Promise<LiveCertificate> => openCertificate({ acme, hosts, fallback, folder, log });
    const order = joinOrder(JSON.stringify([folder, options]), open);
    const following = order.live.then(
      (live) => {
        const adopt = (): void => {
          current = live.current;
          for (const listener of listeners) listener();
        };
        adopt();
        return live.onChange(adopt);
      },
      (error) => log.error('cannot get a certificate', { cause: messageOf(error) }),
    );
    leave = () => {
      void following.then((stop) => stop?.());
      order.leave();
    };
  });
  return {
    get current() {
      return current;
    },
    onChange(listener) {
      listeners.add(listener);
      return () => void listeners.delete(listener);
    },
    close() {
      leave?.();
      leave = undefined;
    },
  };
}

/** Asks no authority before the inbound is in use. */
export async function openServerCertificate(
  { cert, key, selfSigned: isSelfSigned, acme }: CertificateChoice,
  context: InboundContext,
): Promise<ServerCertificate> {
  if ([cert ?? key, isSelfSigned, acme].filter(Boolean).length !== 1) {
    throw new UsageError('give one of these: "cert" with "key", "selfSigned: true", or "acme"');
  }
  if (acme) return byAcme(acme, context);
  if (isSelfSigned) return fixed(await selfSigned(context));
  if (cert === undefined || key === undefined) throw new UsageError('"cert" and "key" go together');
  return fixed(fromFiles(cert, key, context));
}

// A server's certificate as time goes by: from files or by ACME, and the fallback whenever those give no good one.
import { X509Certificate } from 'node:crypto';
import type { Log } from '../../base/log.ts';
import type { Address } from '../../net/address.ts';
import { type CertificateFiles, followFiles } from './certificate-files.ts';
import { type Certified, flawOf, type Pems } from './pems.ts';

const CHECK_MS = 1000;

export interface AcmeOptions {
  /** Default: that of Let's Encrypt. */
  readonly directory?: string;
  readonly email?: string;
  /** Where challenges are answered. Default: port 80 of every address. */
  readonly listen?: Address;
  /** A file of the certificates to trust for the directory. */
  readonly ca?: string;
}

export interface CertificateOptions {
  readonly files?: CertificateFiles;
  readonly acme?: AcmeOptions;
  /** What clients ask for. A certificate is trusted only if it is for all of them, and ACME orders all of them. */
  readonly hosts: readonly string[];
  readonly fallback: Pems;
  /** The data folder. */
  readonly folder: string;
  readonly log: Log;
}

export interface LiveCertificate {
  readonly current: Pems;
  /** False exactly while `current` is the fallback. */
  readonly isTrusted: boolean;
  /** Calls back after `current` has changed. Returns how to stop. */
  onChange(listener: () => void): () => void;
  close(): void;
}

export interface CertificateSource {
  /** The newest that it has, good or not. It is asked every second, and starts from there whatever is due. */
  poll(): Certified | undefined;
  close?(): void;
}

/** Of the whole first certificate, as Outline writes it: 64 digits in upper case. */
export function certSha256(pem: string): string {
  return new X509Certificate(pem).fingerprint256.replaceAll(':', '');
}

async function openSource({ files, acme, ...rest }: CertificateOptions): Promise<CertificateSource | undefined> {
  if (files) return followFiles(files, rest.log);
  return acme && (await import('./acme.ts')).openAcme(acme, rest);
}

/** Does not wait for an authority. Throws a UsageError for files or options that cannot work. */
export async function openCertificate(options: CertificateOptions): Promise<LiveCertificate> {
  const { hosts, fallback, log } = options;
  const source = await openSource(options);
  const listeners = new Set<() => void>();
  let inUse: Certified | undefined;
  let reported: string | undefined;

  function choose(): Certified | undefined {
    const newest = source?.poll();
    const reason = newest && flawOf(newest, hosts);
    if (reason && reason !== reported) log.warn('the certificate is not used', { reason });
    reported = reason;
    if (newest && !reason) return newest;
    return inUse && !flawOf(inUse, hosts) ? inUse : undefined;
  }

  function check(): void {
    const chosen = choose();
    if (chosen === inUse) return;
    inUse = chosen;
    if (chosen) log.info('using a certificate', { until: new Date(chosen.notAfter).toISOString() });
    else log.warn('back on the self-signed certificate, which stock apps refuse');
    for (const listener of listeners) listener();
  }

  check();
  const timer = source && setInterval(check, CHECK_MS).unref();
  return {
    get current() {
      return inUse?.pems ?? fallback;
    },
    get isTrusted() {
      return inUse !== undefined;
    },
    onChange(listener) {
      listeners.add(listener);
      return () => void listeners.delete(listener);
    },
    close() {
      clearInterval(timer);
      source?.close?.();
    },
  };
}

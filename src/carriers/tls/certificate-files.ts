// A certificate that another program, such as certbot, renews.
import { messageOf, UsageError } from '../../base/errors.ts';
import { readTextHead, stampOf, whyUnreadable } from '../../base/files.ts';
import type { Log } from '../../base/log.ts';
import type { CertificateSource } from './live-certificate.ts';
import { type Certified, readPems } from './pems.ts';

const MAX_BYTES = 1024 * 1024;

/** Paths, which may be the same. */
export interface CertificateFiles {
  readonly cert: string;
  readonly key: string;
}

export function readPemFile(path: string, what: string): string {
  try {
    return readTextHead(path, MAX_BYTES).replace(/\r\n?/g, '\n');
  } catch (error) {
    throw new UsageError(`cannot read ${what}: ${whyUnreadable(error)}`);
  }
}

/** Throws a UsageError if the files are no pair now. Later, the last pair outlives a bad one. */
export function followFiles({ cert, key }: CertificateFiles, log: Log): CertificateSource {
  const stamp = (): string => `${stampOf(cert)} ${stampOf(key)}`;
  function read(): Certified {
    const found = readPems({ cert: readPemFile(cert, 'the certificate'), key: readPemFile(key, 'its key') });
    if (found.isSelfSigned) log.warn('the given certificate is self-signed: only apps that were told to will trust it');
    return found;
  }

  let readAt = stamp();
  let seen = readAt;
  let newest = read();
  return {
    poll() {
      const before = seen;
      seen = stamp();
      // A renewal writes two files, so both have to stand still for a turn.
      if (seen === readAt || seen !== before) return newest;
      readAt = seen;
      try {
        newest = read();
      } catch (error) {
        log.warn('the changed certificate files are not used', { reason: messageOf(error) });
      }
      return newest;
    },
  };
}

// Where a certificate that stock apps trust comes from.
import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import type { CertificateOptions } from '../carriers/tls/live-certificate.ts';
import { parseAddress } from '../net/address.ts';
import { flag } from './input.ts';

export interface CertificateFlags {
  cert?: string;
  certKey?: string;
  acme?: boolean;
  acmeEmail?: string;
  acmeListen?: string;
  acmeDirectory?: string;
  acmeCa?: string;
}

export function acceptCertificate(command: Command): Command {
  return command
    .option('--cert <file>', 'a certificate that stock apps trust, with its chain, in PEM (default: self-signed)')
    .option('--cert-key <file>', 'its private key, in PEM')
    .option('--acme', "get and renew a certificate for --host, agreeing to the authority's terms; needs port 80")
    .option('--acme-email <address>', 'where the authority may write to you')
    .option('--acme-listen <host:port>', "where the authority's requests to port 80 arrive (default: :80)")
    .option('--acme-directory <url>', "the authority (default: Let's Encrypt)")
    .option('--acme-ca <file>', "the certificates to trust for that directory, in PEM (default: Node's own)");
}

function parseDirectory(text: string): string {
  if (URL.canParse(text) && new URL(text).protocol === 'https:') return text;
  throw new UsageError('write the https:// address of an ACME directory');
}

function parseEmail(text: string): string {
  if (/^[^\s@,?:]+@[^\s@,?:]+$/.test(text)) return text;
  throw new UsageError('write one address, such as you@example.com');
}

export function readCertificateFlags(flags: CertificateFlags): Pick<CertificateOptions, 'files' | 'acme'> {
  const { cert, certKey: key } = flags;
  const acme = {
    email: flag('--acme-email', flags.acmeEmail, parseEmail),
    listen: flag('--acme-listen', flags.acmeListen, (text) => parseAddress(text, '::')),
    directory: flag('--acme-directory', flags.acmeDirectory, parseDirectory),
    ca: flags.acmeCa,
  };
  if (flags.acme) {
    if (cert !== undefined || key !== undefined) throw new UsageError('give either --acme, or --cert and --cert-key');
    return { acme };
  }
  const [stray] = Object.entries(acme).find(([, value]) => value !== undefined) ?? [];
  if (stray) throw new UsageError(`--acme-${stray} needs --acme`);
  if (cert === undefined && key === undefined) return {};
  if (cert === undefined || key === undefined) throw new UsageError('--cert and --cert-key go together');
  return { files: { cert, key } };
}

import type { Pems } from '../carriers/tls/pems.ts';
import { makeSelfSigned } from '../carriers/tls/self-signed.ts';

export const SITE_NAME = 'site.test';
/** They make the server's flight about as long as one with a real chain. */
const FURTHER_NAMES = 100;

/** A new self-signed certificate for `SITE_NAME`. */
export function makeCertificate(): Promise<Pems> {
  const further = Array.from({ length: FURTHER_NAMES }, (_, index) => `static-${index}.${SITE_NAME}`);
  return makeSelfSigned([SITE_NAME, ...further]);
}

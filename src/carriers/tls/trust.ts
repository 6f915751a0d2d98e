import { createSecureContext, type SecureContextOptions } from 'node:tls';
import type { Context } from '../../base/context.ts';
import { UsageError } from '../../base/errors.ts';
import { type TlsSettings, trusting } from './client.ts';
import type { TrustOptions } from './schema.ts';

const WAYS = ['ca', 'caText', 'pin', 'insecure'] as const;

/** How a client will know its server. `hello` changes what it offers. */
export function readTrust(
  options: TrustOptions,
  { readFile, log }: Context,
  hello?: SecureContextOptions,
): TlsSettings {
  const { serverName, ca, caText, pin, insecure } = options;
  const [one, another] = WAYS.filter((way) => options[way]);
  if (another) throw new UsageError(`give either "${one}" or "${another}"`);
  if (insecure) log.warn("the server's certificate is not verified: anyone on the path can pose as the server");
  const pem = ca === undefined ? caText && Buffer.from(caText) : readFile(ca);
  const trust = pem ? trusting(pem, ca ?? 'caText', hello) : hello && createSecureContext(hello);
  return { serverName, trust, pin: pin?.replaceAll(':', ''), insecure };
}

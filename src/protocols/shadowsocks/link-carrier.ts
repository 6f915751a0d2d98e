// Our own query keys of an ss:// link, for what no plugin's options can say. None of them names a file.
import { refuse } from '../link-text.ts';

export interface LinkCarrier {
  /** `tls`, `h2` (which is inside TLS) or `quic`. */
  readonly carrier?: string;
  /** Of `h2`. */
  readonly path?: string;
  /** Where a WebSocket takes datagrams. */
  readonly packetPath?: string;
  /** The name to ask for and to verify, if not the link's host. */
  readonly sni?: string;
  /** The SHA-256 of the one certificate to accept. */
  readonly pin?: string;
}

const PATH = [/^\/[!-~]{0,1023}$/, 'a path that starts with "/"'] as const;
const FORMS: Record<keyof LinkCarrier, readonly [RegExp, string]> = {
  carrier: [/^(tls|h2|quic)$/, 'tls, h2 or quic'],
  path: PATH,
  packetPath: PATH,
  sni: [/^[\w.:-]{1,253}$/, 'a host name'],
  pin: [/^[0-9a-f]{64}$/i, '64 hex digits'],
};

export const CARRIER_KEYS = Object.keys(FORMS) as (keyof LinkCarrier)[];

export function checkCarrierKey(key: keyof LinkCarrier, value: string): string {
  const [form, words] = FORMS[key];
  return form.test(value) ? value : refuse(`the link's ${key} is not ${words}`);
}

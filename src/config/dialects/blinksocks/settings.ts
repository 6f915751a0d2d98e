// The keys of blinksocks's files, and its `service` URLs.
import { z } from 'zod';
import { UsageError } from '../../../base/errors.ts';
import { type Address, parseHost } from '../../../net/address.ts';
import { presetParams } from '../../../protocols/blinksocks/schema.ts';
import { anything, count, flag, text } from '../shadowsocks/fields.ts';

/** `id` and `security` are VMess's, which is refused by its name. */
const params = z.strictObject({ ...presetParams, file: text, id: anything, security: anything });

const link = {
  service: z.string(),
  key: z.string(),
  presets: z
    .array(z.strictObject({ name: z.string(), params: params.optional() }))
    .min(1)
    .max(16),
  mux: flag,
  mux_concurrency: count,
  tls_cert: text,
  tls_key: text,
  tls_cert_self_signed: flag,
};

const common = {
  timeout: z.number().min(0).optional(),
  dns: z.array(z.string()).optional(),
  dns_expire: anything,
  log_path: text,
  log_level: z.enum(['error', 'warn', 'info', 'verbose', 'debug', 'silly']).optional(),
  log_max_days: anything,
};

export const serverFile = z.strictObject({ ...link, ...common, acl: flag, acl_conf: text, redirect: text });
export const remote = z.strictObject({ ...link, enabled: anything, remarks: anything });
export const clientFile = z.strictObject({
  service: z.string(),
  server: anything,
  servers: z.array(z.unknown()).optional(),
  https_cert: text,
  https_key: text,
  ...common,
});

export type Link = Omit<z.infer<typeof remote>, 'enabled' | 'remarks'>;
export type Common = Pick<z.infer<typeof serverFile>, keyof typeof common>;

/** A slip in one of these changes where traffic goes or how it is protected. */
export const VITAL_KEYS = ['service', 'server', 'key', 'presets', 'params', 'method', 'mux', 'acl', 'acl_conf'];

const DEFAULT_PORTS: Record<string, number> = { ws: 80, http: 80, wss: 443, h2: 443, https: 443 };

export interface Service extends Address {
  readonly scheme: string;
  readonly url: URL;
}

/** The URL may hold a password, so no error quotes it. */
export function parseService(written: string, schemes: readonly string[]): Service {
  const url = URL.canParse(written) ? new URL(written) : undefined;
  const scheme = url?.protocol.slice(0, -1) ?? '';
  if (!url?.hostname || !schemes.includes(scheme)) {
    throw new UsageError(`write this as scheme://host:port, where the scheme is one of ${schemes.join(', ')}`);
  }
  const port = url.port === '' ? DEFAULT_PORTS[scheme] : Number(url.port);
  if (port === undefined) throw new UsageError(`${scheme}:// has no default port: add one`);
  return { scheme, url, host: parseHost(url.hostname), port };
}

// The URL holds a password, so no message here or elsewhere quotes it.
import { UsageError } from '../../base/errors.ts';

export interface PostgresTarget {
  /** For messages. */
  readonly name: string;
  readonly connectionString: string;
}

const SSL_MODES = ['verify-full', 'verify-ca', 'require', 'disable'];
const THIS_MACHINE = /^(localhost$|127(\.\d+){3}$|\[?::1\]?$|\/|%2f)/i;

export function parsePostgresUrl(text: string): PostgresTarget {
  if (!/^postgres(ql)?:\/\//i.test(text.trim())) {
    throw new UsageError('the database has to be a URL that begins with postgres:// or postgresql://');
  }
  const url = URL.canParse(text) ? new URL(text) : undefined;
  // After a bare / ? or #, the rest of a password would be taken for the database's name, and shown.
  if (!url || url.hash || `${url.pathname}${url.search}`.includes('@') || /%(?![\da-f]{2})/i.test(text)) {
    throw new UsageError(
      "the database's URL is malformed: check its host and port, and percent-encode any / ? # @ or % in the password",
    );
  }
  const { searchParams: options, pathname } = url;
  // The driver takes the last and URLSearchParams the first, so TLS could be decided for the wrong host.
  const repeated = ['host', 'port', 'sslmode'].find((name) => options.getAll(name).length > 1);
  if (repeated) throw new UsageError(`the database's URL has ${repeated} more than once`);
  const host = options.get('host') || url.hostname;
  if (!host) throw new UsageError("the database's URL names no host");
  if (pathname.length < 2) throw new UsageError("the database's URL names no database: end it with one, as in /winnow");

  // Every key crosses this connection. The driver lets sslmode overrule its other ways of asking for TLS.
  const asksForTls =
    /^(true|1)$/.test(options.get('ssl') ?? '') || options.has('sslrootcert') || options.has('sslcert');
  const mode = options.get('sslmode') ?? (THIS_MACHINE.test(host) && !asksForTls ? 'disable' : 'verify-full');
  if (!SSL_MODES.includes(mode))
    throw new UsageError(`the database's sslmode has to be one of ${SSL_MODES.join(', ')}`);
  if (mode === 'verify-ca' && !options.has('sslrootcert')) throw new UsageError('sslmode=verify-ca needs sslrootcert');
  options.set('sslmode', mode);
  options.set('uselibpqcompat', 'true');
  const port = options.get('port') || url.port || process.env.PGPORT || 5432;
  return { name: `PostgreSQL at ${host}:${port}${pathname}`, connectionString: url.href };
}

import { UsageError } from '../../base/errors.ts';
import { parsePort } from '../../net/address.ts';
import { ipFamily } from '../../net/ip.ts';
import { writtenName } from '../../routing/dns/names.ts';
import { comparableHost } from '../../routing/rules/domains.ts';
import { parseEach } from '../../routing/rules/parse-each.ts';

const WEB_PORTS = [80, 443];
/** A client's name goes into a certificate and a URL, whatever it put before a named suffix. */
const PLAIN_NAME = /^(?=.{1,253}$)[\w-]{1,63}(\.[\w-]{1,63})*$/;

function parseEntry(text: string): string[] {
  const [, star = '', written = '', port] = /^(\*\.)?(.*?)(?::(\d+))?$/s.exec(text.trim()) ?? [];
  const name = writtenName(written);
  if (name === undefined || ipFamily(name) !== 0) {
    throw new UsageError(`"${text}" names no host: write example.org, *.example.org or example.org:8443`);
  }
  if (star && !name.includes('.')) throw new UsageError(`"${text}" is a whole top-level domain: name the site`);
  return (port === undefined ? WEB_PORTS : [parsePort(port)]).map((each) => `${star}${name}:${each}`);
}

/** The only hosts that may be intercepted. */
export class NamedHosts {
  readonly ports: ReadonlySet<number>;
  /** As `name:port` and `*.name:port`. */
  private readonly entries: ReadonlySet<string>;

  constructor(entries: readonly string[]) {
    this.entries = new Set(parseEach('hosts', entries, parseEntry).flat());
    this.ports = new Set([...this.entries].map((entry) => Number(entry.split(':')[1])));
  }

  /** `host` in its plain spelling, if it is named. */
  find(host: string, port: number): string | undefined {
    const name = comparableHost(host);
    let isNamed = this.entries.has(`${name}:${port}`);
    for (let dot = name.indexOf('.'); dot >= 0 && !isNamed; dot = name.indexOf('.', dot + 1)) {
      isNamed = this.entries.has(`*${name.slice(dot)}:${port}`);
    }
    return isNamed && PLAIN_NAME.test(name) ? name : undefined;
  }
}

// A section for each map of keys. One that stands in several places is written once, under the first.
import { code, linkTo, NOTICE, page, sentence, table } from './markdown.ts';
import { choicesOf, formsOf, keysOf, memberOf, type SchemaNode, typesOf } from './schema-nodes.ts';

/** Where the manual explains a section, by the end of its heading. */
const PAGES: Record<string, string> = {
  outbounds: 'outbounds.md',
  rules: 'rules.md',
  lists: 'rules.md',
  dns: 'dns.md',
  sites: 'two-sites.md',
  intercept: 'interception.md',
  firewall: 'firewall.md',
  limits: 'limits.md',
  manager: 'manager.md',
  metrics: 'metrics.md',
  log: 'logs.md',
  carriers: 'carriers.md',
  fallback: 'fallback.md',
  plugin: 'plugins.md',
  websocket: 'websocket.md',
  quic: 'quic.md',
  shadowsocks: 'shadowsocks.md',
  brook: 'brook.md',
  blinksocks: 'from-blinksocks.md#native-config',
  ssh: 'ssh.md',
  ossh: 'ssh.md',
  proxy: 'local-proxy.md',
  tunnel: 'local-proxy.md',
  files: 'local-proxy.md',
  redirect: 'router.md',
  tproxy: 'router.md',
  tun: 'tun.md',
  dynamic: 'dynamic-keys.md',
  socks5: 'proxies.md',
  http: 'proxies.md',
  mux: 'shaping.md#sessions',
  userCheck: 'user-check.md',
};

const WORDS: Record<string, string> = { string: 'text', boolean: '`true` or `false`', integer: 'number' };
/** A key that so many types have alike is described once for them all. */
const SHARED_FROM = 5;

/** Keys and types, from the top. */
type Path = readonly string[];

function scalarOf(form: SchemaNode): string {
  if (choicesOf(form).length > 0) return choicesOf(form).map(code).join(', ');
  const { title, format, type, minimum, maximum = Infinity } = form;
  if (minimum !== undefined)
    return maximum < Number.MAX_SAFE_INTEGER ? `${minimum} to ${maximum}` : `${minimum} or more`;
  return title ?? (format === 'path' ? format : (WORDS[String(type)] ?? String(type)));
}

class Sections {
  /** By heading, in the order of first mention. */
  readonly blocks = new Map<string, string[]>();
  private readonly headings = new Map<string, string>();

  rowsOf(keys: [string, SchemaNode][], { required = [] }: SchemaNode, path: Path): string[][] {
    return keys.map(([key, node]) => {
      const [meaning = '', usual = ''] = (node.description ?? '').split(/ ?Default: /);
      if (!meaning) throw new Error(`the config key ${[...path, key].join('.')} needs a description: add .describe()`);
      const otherwise = required.includes(key) ? 'Required' : usual.replace(/\.$/, '');
      return [code(key), this.valueOf(node, [...path, key]), sentence(meaning), otherwise];
    });
  }

  private valueOf(node: SchemaNode, path: Path): string {
    if (node.title) return node.title;
    const forms = formsOf(node);
    const maps = forms.filter(({ properties }) => properties);
    const words = forms
      .filter((form) => !maps.includes(form))
      .map((form) => {
        const member = memberOf(form);
        return member ? `${form.items ? 'list of' : 'by name:'} ${this.valueOf(member, path)}` : scalarOf(form);
      });
    if (maps.length > 0) words.push(linkTo(this.headingOf(maps, path), 'map'));
    return words.join(', or ');
  }

  private headingOf(maps: SchemaNode[], path: Path): string {
    const identity = JSON.stringify(maps.map(({ properties, required }) => [properties, required]));
    if (!this.headings.has(identity)) {
      const [only] = maps;
      const write = (): string[] => (only && maps.length === 1 ? this.keysOf(only, path) : this.typesOf(maps, path));
      this.headings.set(identity, this.add(path, write));
    }
    return this.headings.get(identity) as string;
  }

  private add(path: Path, write: () => string[]): string {
    const heading = path.join(' / ');
    if (this.blocks.has(heading)) throw new Error(`two sections would be called ${heading}`);
    const manual = PAGES[path.at(-1) ?? ''];
    const blocks = [`${'#'.repeat(Math.min(path.length + 1, 4))} ${heading}`];
    if (manual) blocks.push(`Explained in [${manual.split('#')[0]}](${manual}).`);
    this.blocks.set(heading, blocks);
    blocks.push(...write());
    return heading;
  }

  private keysOf(map: SchemaNode, path: Path, shared: ReadonlySet<string> = new Set()): string[] {
    const isShared = (entry: [string, SchemaNode]): boolean => shared.has(JSON.stringify(entry));
    const also = keysOf(map).flatMap((entry) => (isShared(entry) ? code(entry[0]) : []));
    const own = keysOf(map).filter((entry) => !isShared(entry));
    return [
      keyTable(this.rowsOf(own, map, path)),
      also.length > 0
        ? `It takes these ${linkTo(path.slice(0, -1).join(' / '), 'shared keys')}: ${also.join(', ')}.`
        : '',
    ];
  }

  private typesOf(maps: SchemaNode[], path: Path): string[] {
    const all = maps.flatMap(keysOf).map((entry) => JSON.stringify(entry));
    const shared = new Set(all.filter((entry) => all.filter((other) => other === entry).length >= SHARED_FROM));
    const entries = [...shared].map((entry): [string, SchemaNode] => JSON.parse(entry));
    const rows = this.rowsOf(entries, { required: maps.flatMap(({ required = [] }) => required) }, path);
    const links = maps.map((map) => {
      const below = [...path, typesOf(map).join(', ') || 'link'];
      const heading = this.add(below, () => this.keysOf(map, below, shared));
      return linkTo(heading, typesOf(map).map(code).join(', ') || 'none, beside a `link`');
    });
    return [
      `The key \`type\` is one of: ${links.join('; ')}.`,
      rows.length > 0 ? 'Keys that types share:' : '',
      keyTable(rows),
    ];
  }
}

const keyTable = (rows: string[][]): string => table(['Key', 'Value', 'Meaning', 'Default'], rows);

/** Throws for a key without a description. */
export function configReference(schema: SchemaNode): string {
  const sections = new Sections();
  const top = keyTable(sections.rowsOf(keysOf(schema), schema, []));
  return page(
    '# Config keys',
    NOTICE,
    '[Config](config.md#syntax) tells how to write a time, a size, a rate and a path. A network is an IP address, with a\n' +
      'prefix length or without.',
    top,
    ...[...sections.blocks.values()].flat(),
  );
}

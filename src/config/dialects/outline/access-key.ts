// What a dynamic key leads to, and what an Outline client takes: links, one server, a SIP008 list, a transport, or an
// error. Only the fields named here reach the native config, and no variable is expanded.
import { z } from 'zod';
import type { ConfigPath } from '../../../base/errors.ts';
import { escapeControls } from '../../../base/terminal.ts';
import { parseDocument } from '../../read/document.ts';
import { DocumentError } from '../../read/problems.ts';
import { locate, type Node, type Origin } from '../../read/tree.ts';
import { type DialectContext, hasAnyKey } from '../dialect.ts';
import { Translation } from '../translation.ts';
import { Servers, type Trust } from './servers.ts';
import { Transport, type Ways } from './transport.ts';

/** Each may have a plugin, which is a process. */
const MAX_FETCHED_SERVERS = 64;
const MAX_MESSAGE_CHARACTERS = 200;
/** A server takes about a hundred. As many as a config may have would take more memory than a router has. */
const MAX_TOKENS = 50_000;
const IS_LINK = /^\s*ss:\/\//i;

const any = z.unknown().optional();
const list = z.array(z.unknown()).min(1);
const sip008 = z.object({ version: z.literal(1).optional(), servers: list, bytes_used: any, bytes_remaining: any });
const tunnel = z.object({ transport: z.union([z.string(), z.record(z.string(), z.unknown())]), error: any });

/** The provider's own words for its user, such as that the key has expired. */
export class ProviderError extends DocumentError {
  /** Safe to show. */
  readonly words: string;

  constructor(error: Node) {
    const texts = ['message', 'details'].map((key) => locate(error, [key]).value);
    const shown = [...new Set(texts)].flatMap((node) => (node.kind === 'scalar' && node.text ? node.text : []));
    const cut = shown.map((text) => text.replace(/\s+/g, ' ').trim().slice(0, MAX_MESSAGE_CHARACTERS));
    const words = `the key's provider reports an error: ${escapeControls(cut.join(' / ')) || 'it gives no reason'}`;
    super([{ place: error.place, message: words }]);
    this.words = words;
  }
}

export interface AccessKey extends Ways {
  readonly translation: Translation;
}

/** Nobody can mend a fetched list, so a server that cannot be used is left out of it. */
function readList(translation: Translation, servers: Servers, paths: ConfigPath[], { isFetched }: Trust): string {
  const names = new Set<string>();
  let refusal: DocumentError | undefined;
  for (const [index, path] of paths.entries()) {
    if (isFetched && index === MAX_FETCHED_SERVERS) {
      translation.warn(path, `only the first ${MAX_FETCHED_SERVERS} servers are used`);
      break;
    }
    const node = locate(translation.root, path).value;
    try {
      names.add(
        servers.add(node.kind === 'scalar' ? servers.fromLink(node.text, path) : servers.fromEntry(path), path),
      );
    } catch (error) {
      if (!isFetched || servers.sawUnprotected || !(error instanceof DocumentError)) throw error;
      refusal ??= error;
      translation.warn(path, `this server is left out: ${error.lines[0]?.replace(/^.*?:\d+:\d+: (\S+: )?/, '')}`);
    }
  }
  const of = [...names];
  if (of[0] === undefined) throw refusal;
  if (of.length === 1) return of[0];
  translation.addOutbound('servers', { type: 'failover', of }, []);
  return 'servers';
}

function readWays(translation: Translation, trust: Trust): Ways {
  const { root } = translation;
  const servers = new Servers(translation, trust);
  const error = root.kind === 'map' ? root.entries.get('error')?.value : undefined;
  if (error && error.kind !== 'null') throw new ProviderError(error);

  const transport = new Transport(translation, servers);
  // As in Outline it wins over a plain server beside it, which lacks its disguise.
  if (hasAnyKey(root, 'transport')) {
    translation.decode(tunnel);
    return transport.read(['transport']);
  }
  if (root.kind === 'list' || hasAnyKey(root, 'servers')) {
    const [at, entries] =
      root.kind === 'list' ? [[], translation.decode(list)] : [['servers'], translation.decode(sip008).servers];
    const paths = entries.map((_, index) => [...at, index]);
    const name = readList(translation, servers, paths, trust);
    return { tcp: name, udp: name };
  }
  if (!hasAnyKey(root, 'server', 'endpoint', '$type') && !(root.kind === 'scalar' && IS_LINK.test(root.text))) {
    translation.refuse(root.place, 'this is no access key: it holds no ss:// link, "server", "servers" or "transport"');
  }
  return transport.read([]);
}

/** A link is not read as YAML, to which a space and a # in it would start a comment. */
function linksIn(text: string, origin: Origin): Node | undefined {
  if (!IS_LINK.test(text)) return undefined;
  const items = text.split('\n').flatMap((line, index): Node[] => {
    const place = { origin, line: index + 1, column: 1 };
    return line.trim() === '' ? [] : [{ kind: 'scalar', place, text: line, quoted: true }];
  });
  return { kind: 'list', place: { origin, line: 1, column: 1 }, items };
}

/** Throws a DocumentError that holds no secret. */
export async function readAccessKey(text: string, origin: Origin, trust: Trust): Promise<AccessKey> {
  const translation = new Translation(
    linksIn(text, origin) ?? (await parseDocument(text, { ...origin, maxTokens: MAX_TOKENS })),
  );
  return { ...readWays(translation, trust), translation };
}

/** Makes a whole config of a key, with a local proxy in place of the app's VPN. */
export function asLocalProxy({ translation, tcp, udp }: AccessKey, listen = '127.0.0.1:1080'): Translation {
  translation.addInbound('proxy', { type: 'proxy', listen }, []);
  if (udp !== tcp) translation.addRule({ network: 'udp', use: udp }, []);
  translation.config.default = tcp;
  return translation;
}

export function translateAccessKey(tree: Node, { allows }: DialectContext): Translation {
  const translation = new Translation(tree);
  return asLocalProxy({ ...readWays(translation, { allows, isFetched: false }), translation });
}

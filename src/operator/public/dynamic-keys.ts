// Each key's document at /key/TOKEN, in Outline's form, at /key/TOKEN/sip008, and as a list of links at
// /key/TOKEN/all. The token outlasts a new password, port or host, and in a fleet any node.
import { createHash } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { formatAddress } from '../../net/address.ts';
import { type Link, parseLink } from '../../protocols/shadowsocks/link.ts';
import { placementOf } from '../fleet.ts';
import { linkOf, plainLinkOf, wayLinksOf } from '../links.ts';
import type { Key, NodeReport, Settings } from '../model.ts';
import type { Operator, Standing } from '../operator.ts';
import { limitOf, stateOf, usedBytes } from '../quota.ts';
import { Unreachable } from '../store/store.ts';

const PATH = /^\/key\/([\w-]{1,128})(\/sip008|\/all)?\/?(?:\?|$)/;
/** Our client asks for this, and so gets every node from the link that gives Outline one. */
const LINK_LIST = 'text/uri-list';
const MOST_MIRRORS = 8;
const REFUSALS = {
  disabled: 'This key has been switched off. Ask whoever gave it to you.',
  expired: 'This key has expired. Ask whoever gave it to you to extend it.',
  'used-up': 'This key has used up its data allowance. Ask whoever gave it to you for more.',
};

function send(response: ServerResponse, type: string, body: string): void {
  response.writeHead(200, {
    'content-type': `${type}; charset=utf-8`,
    'content-length': Buffer.byteLength(body),
    'cache-control': 'no-store',
    'x-content-type-options': 'nosniff',
    // Older Outline apps fetch from a web view. The token is the only credential.
    'access-control-allow-origin': '*',
  });
  response.end(body);
}

/** In ASCII: Outline reads JSON as YAML, which forbids some of the characters that a prefix may hold. */
function sendJson(response: ServerResponse, document: object): void {
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  send(response, 'application/json', JSON.stringify(document).replace(/[^ -~]/g, escaped));
}

function serverOf({ host, port, method, password, prefix, plugin, pluginOptions }: Link): object {
  return { server: host, server_port: port, method, password, prefix, plugin, plugin_opts: pluginOptions };
}

function overWebSocket(link: Link, streamPath: string): object {
  const dialer = (path: string | undefined): object => ({
    $type: 'shadowsocks',
    endpoint: { $type: 'websocket', url: `wss://${formatAddress(link)}${path}` },
    cipher: link.method,
    secret: link.password,
  });
  return { transport: { $type: 'tcpudp', tcp: dialer(streamPath), udp: dialer(link.packetPath) } };
}

/** SIP008 wants a UUID that stays the same. This is one of version 8 (RFC 9562). */
function uuidOf(key: Key, { serverId }: Settings, { plugin }: Link, node: NodeReport): string {
  const hex = createHash('sha256')
    .update(`${serverId}${node.isInFleet ? node.id : ''}${plugin ?? ''} ${key.id}`)
    .digest('hex');
  return hex.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-8$3-8$4-$5');
}

interface Entrance {
  readonly node: NodeReport;
  /** Each Shadowsocks way, the main one first. */
  readonly all: readonly string[];
  readonly forStockApps: readonly Link[];
  /** The one way that Outline's form names. */
  readonly single: string;
}

function entranceOf(key: Key, node: NodeReport, shared: Settings): Entrance {
  const settings = node.isInFleet ? { ...shared, host: node.host } : shared;
  const plain = plainLinkOf(key, node, settings);
  const ways = Object.values(wayLinksOf(key, node, settings) ?? {}).filter((each) => each.startsWith('ss://'));
  const all = [...new Set([linkOf(key, node, settings), plain, ...ways])];
  // Other apps know neither a pin nor our own carriers.
  const stock = all.map((text) => ({ text, link: parseLink(text) })).filter(({ link }) => !link.pin && !link.carrier);
  const websocket = key.shape === undefined ? stock.find(({ link }) => link.packetPath) : undefined;
  return { node, all, forStockApps: stock.map(({ link }) => link), single: websocket?.text ?? plain };
}

function sip008Servers(key: Key, { node, forStockApps }: Entrance, settings: Settings): object[] {
  return forStockApps.map((link) => {
    const notes = [node.isInFleet && node.host, link.plugin].filter(Boolean).join(', ');
    const remarks = notes ? `${settings.name} (${notes})` : settings.name;
    return { id: uuidOf(key, settings, link, node), remarks, ...serverOf(link), shape: link.shape };
  });
}

function sendOutlineForm(response: ServerResponse, text: string, { waySecrets }: Settings): void {
  const link = parseLink(text);
  // Outline refuses an object with a field that it does not know, but ignores such a part of a link.
  if (link.shape !== undefined) send(response, 'text/plain', text);
  else
    sendJson(response, link.packetPath && waySecrets ? overWebSocket(link, waySecrets.websocketPath) : serverOf(link));
}

/** Outline asks before each connection, so an outage of the database must not leave it unanswered. */
async function standingOf(operator: Operator, token: string): Promise<Standing | undefined> {
  const { store } = operator;
  try {
    const key = await store.keyByToken(token);
    if (!key) return undefined;
    const settings = await store.settings();
    return { key, settings, used: (await usedBytes(store, [key], settings, Date.now())).get(key.id) ?? 0 };
  } catch (error) {
    if (error instanceof Unreachable && operator.recall) return operator.recall(token);
    throw error;
  }
}

/** Resolves to false, with nothing sent, for another path and for an unknown token alike. */
export async function answerDynamicKey(
  operator: Operator,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<boolean> {
  const { store } = operator;
  const [, token, form = ''] = PATH.exec(request.url ?? '') ?? [];
  if (!token || (request.method !== 'GET' && request.method !== 'HEAD')) return false;
  const standing = await standingOf(operator, token);
  if (!standing) return false;

  const { key, settings, used } = standing;
  const state = stateOf(key, used, settings, Date.now());
  if (state !== 'active') {
    // Outline shows the message only if the status is one of success.
    sendJson(response, { error: { message: REFUSALS[state] } });
    return true;
  }

  const own = await operator.node();
  const { nodes, endpoints } = await placementOf(store, own, key.id, settings);
  const mirrors = endpoints.slice(0, MOST_MIRRORS).map((url) => `<${url}/key/${token}${form}>; rel=duplicate`);
  if (mirrors.length > 0) response.setHeader('link', mirrors.join(', '));
  const entrances = nodes.map((node) => entranceOf(key, node, settings));
  const singles = entrances.map(({ single }) => single);
  if (form === '/all') {
    // Every node's main way comes before any other, since a client reads only so many.
    const links = [...entrances.flatMap(({ all }) => all.slice(0, 1)), ...entrances.flatMap(({ all }) => all)];
    send(response, 'text/plain', [...new Set(links)].join('\n'));
  } else if (form) {
    const limit = limitOf(key, settings);
    const servers = entrances.flatMap((entrance) => sip008Servers(key, entrance, settings));
    sendJson(response, { version: 1, servers, bytes_used: used, bytes_remaining: limit && limit.bytes - used });
  } else if (own.isInFleet && request.headers.accept?.includes(LINK_LIST)) {
    send(response, LINK_LIST, singles.join('\r\n'));
  } else sendOutlineForm(response, singles[0] as string, settings);
  return true;
}

// Each key's document at /key/TOKEN, in Outline's form, at /key/TOKEN/sip008, and as a list of links at
// /key/TOKEN/all. The token outlasts a new password, port or host.
import { createHash } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { formatAddress } from '../../net/address.ts';
import { type Link, parseLink } from '../../protocols/shadowsocks/link.ts';
import { linkOf, plainLinkOf, wayLinksOf } from '../links.ts';
import type { Key, Settings } from '../model.ts';
import type { Operator } from '../operator.ts';
import { limitOf, stateOf, usedBytes } from '../quota.ts';

const PATH = /^\/key\/([\w-]{1,128})(\/sip008|\/all)?\/?(?:\?|$)/;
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
function uuidOf(key: Key, { serverId }: Settings, { plugin }: Link): string {
  const hex = createHash('sha256')
    .update(`${serverId}${plugin ?? ''} ${key.id}`)
    .digest('hex');
  return hex.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-8$3-8$4-$5');
}

/** Resolves to false, with nothing sent, for another path and for an unknown token alike. */
export async function answerDynamicKey(
  operator: Operator,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<boolean> {
  const { store } = operator;
  const [, token, form] = PATH.exec(request.url ?? '') ?? [];
  if (!token || (request.method !== 'GET' && request.method !== 'HEAD')) return false;
  const key = await store.keyByToken(token);
  if (!key) return false;

  const now = Date.now();
  const settings = await store.settings();
  const used = (await usedBytes(store, [key], settings, now)).get(key.id) ?? 0;
  const state = stateOf(key, used, settings, now);
  if (state !== 'active') {
    // Outline shows the message only if the status is one of success.
    sendJson(response, { error: { message: REFUSALS[state] } });
    return true;
  }

  const node = await operator.node();
  const text = plainLinkOf(key, node, settings);
  const link = parseLink(text);
  const ways = Object.values(wayLinksOf(key, node, settings) ?? {}).filter((each) => each.startsWith('ss://'));
  const texts = [...new Set([linkOf(key, node, settings), text, ...ways])];
  // Other apps know neither a pin nor our own carriers.
  const forStockApps = texts.map(parseLink).filter(({ pin, carrier }) => !pin && !carrier);
  const websocket = forStockApps.find(({ packetPath }) => packetPath);
  if (form === '/all') send(response, 'text/plain', texts.join('\n'));
  else if (form) {
    const limit = limitOf(key, settings);
    sendJson(response, {
      version: 1,
      servers: forStockApps.map((each) => ({
        id: uuidOf(key, settings, each),
        remarks: each.plugin ? `${settings.name} (${each.plugin})` : settings.name,
        ...serverOf(each),
        shape: each.shape,
      })),
      bytes_used: used,
      bytes_remaining: limit && limit.bytes - used,
    });
  } else if (link.shape === undefined && websocket && settings.waySecrets) {
    sendJson(response, overWebSocket(websocket, settings.waySecrets.websocketPath));
  } else if (link.shape === undefined) sendJson(response, serverOf(link));
  // Outline refuses an object with a field that it does not know, but ignores such a part of a link.
  else send(response, 'text/plain', text);
  return true;
}

// A blinksocks client's or server's file, as a native config.
import type { ConfigPath } from '../../../base/errors.ts';
import type { ClientCarrierOptions, ServerCarrierOptions } from '../../../carriers/schemas.ts';
import { formatAddress, parseAddress } from '../../../net/address.ts';
import { carriesDatagrams, checkChain, protectionOf } from '../../../protocols/blinksocks/options.ts';
import type { PresetOptions } from '../../../protocols/blinksocks/schema.ts';
import { locate, type Node } from '../../read/tree.ts';
import type { InboundOptions } from '../../schema.ts';
import { type Allows, hasAnyKey } from '../dialect.ts';
import { findFile, readNamedFile } from '../files.ts';
import { seconds, unlessEmpty, withoutBlanks } from '../shadowsocks/fields.ts';
import { Translation } from '../translation.ts';
import { aclRules, parseAcl, type Speeds, UNLIMITED } from './acl.ts';
import { type Common, clientFile, type Link, parseService, remote, serverFile, VITAL_KEYS } from './settings.ts';

const TIMEOUT_S = 600;
const TRANSPORTS = ['tcp', 'tls', 'ws', 'wss', 'h2'];
const LOCAL_SERVICES = ['socks', 'socks5', 'socks4', 'socks4a', 'http', 'https', 'tcp'];

/** What a client and its server have to agree on. */
function readLink(link: Link, at: ConfigPath, into: Translation, allows: Allows) {
  const service = into.at([...at, 'service'], () => parseService(link.service, TRANSPORTS));
  const { scheme, url } = service;
  const presets = link.presets.map(({ name, params: given }): PresetOptions => {
    const { method, info, factor, file, sni } = given ?? {};
    return { name, params: unlessEmpty({ method, info, factor, file: file && findFile(file, into), sni }) };
  });
  const allowStreamCipher =
    (allows.streamCiphers && presets.some(({ name }) => name === 'ss-stream-cipher')) || undefined;
  const chain = {
    type: 'blinksocks',
    key: link.key,
    presets,
    multiplex: link.mux || undefined,
    allowStreamCipher,
  } as const;
  into.at(at, () => checkChain(chain));

  const hasTls = ['tls', 'wss', 'h2'].includes(scheme);
  const path = url.pathname || '/';
  const inTls: (ClientCarrierOptions & ServerCarrierOptions)[] = [];
  if (scheme === 'h2') inTls.push({ type: 'http2', path });
  else if (scheme.startsWith('ws')) inTls.push({ type: 'websocket', path });

  const hasUdp = carriesDatagrams(chain) && !(hasTls && protectionOf(presets, 'udp') === 'none');
  if (!hasUdp) into.warn([...at, 'presets'], 'UDP is off, since these presets would not encrypt or address it');
  else if (scheme !== 'tcp') into.warn([...at, 'service'], `as with the original, UDP travels outside ${scheme}`);
  return { address: formatAddress(service), chain, hasTls, inTls, hasUdp };
}

function neededFile(name: string | undefined, key: string, at: ConfigPath, into: Translation): string {
  return name === undefined ? into.refuse([...at, 'service'], `this needs ${key}`) : findFile(name, into);
}

/** Returns the limit on silence, which belongs to each way out. */
function addCommon({ timeout = TIMEOUT_S, dns, log_level: level, log_path }: Common, into: Translation) {
  if (dns?.length) into.config.dns = { servers: dns };
  into.trace(['dns'], ['dns']);
  if (level) into.config.log = { level: level === 'verbose' || level === 'silly' ? 'debug' : level };
  if (log_path) into.warn(['log_path'], 'this has no effect: the log goes to standard error');
  return unlessEmpty({ both: seconds(timeout) });
}

async function addServer(into: Translation, allows: Allows): Promise<void> {
  const file = into.decode(serverFile, 'warn', [], VITAL_KEYS);
  const { address: listen, chain, hasTls, inTls, hasUdp } = readLink(file, [], into, allows);
  const idle = addCommon(file, into);

  function wayAt({ up, down }: Speeds): string {
    const [upRate, downRate] = [up, down].map((speed) => (speed < Infinity ? `${speed}B/s` : undefined));
    const speed = unlessEmpty({ up: upRate, down: downRate });
    const name = ['out', upRate && `up-${up}`, downRate && `down-${down}`].filter(Boolean).join('-');
    if (!into.config.outbounds?.[name]) into.addOutbound(name, { type: 'direct', idle, speed }, []);
    return name;
  }
  into.config.default = wayAt(UNLIMITED);
  if (file.acl && file.acl_conf === undefined) into.refuse(['acl'], 'this needs acl_conf');
  const lines = file.acl && file.acl_conf ? parseAcl(await readNamedFile(file.acl_conf, ['acl_conf'], into), into) : [];
  const { bannedClients: ban, rules } = aclRules(lines, wayAt);
  for (const rule of rules) into.addRule(rule, ['acl_conf']);

  const advice = 'to refuse them, convert it with check --json and take out allowPrivate';
  into.warn(['service'], `as with the original, clients can reach loopback and private networks: ${advice}`);
  const shared = { ...chain, listen, allowPrivate: true, limits: ban.length > 0 ? { ban } : undefined };
  const carriers = inTls.map(
    (each): ServerCarrierOptions => (each.type === 'websocket' ? { ...each, mux: false, unmasked: true } : each),
  );
  if (hasTls) {
    const cert = neededFile(file.tls_cert, 'tls_cert', [], into);
    carriers.unshift({ type: 'tls', cert, key: neededFile(file.tls_key, 'tls_key', [], into) });
  }
  const { redirect } = file;
  const fallback = redirect && formatAddress(into.at(['redirect'], () => parseAddress(redirect)));
  const isCarried = carriers.length > 0;
  const network = hasUdp && !isCarried ? 'both' : 'tcp';
  into.addInbound('server', { ...shared, network, carriers: isCarried ? carriers : undefined, fallback }, ['service']);
  into.trace(['inbounds', 'server', 'presets'], ['presets']);
  if (hasTls) into.trace(['inbounds', 'server', 'carriers', 0], ['tls_cert']);
  if (hasUdp && isCarried) into.addInbound('server-udp', { ...shared, network: 'udp' }, ['service']);
}

function localInbound(
  file: { service: string; https_cert?: string; https_key?: string },
  into: Translation,
): InboundOptions {
  const service = into.at(['service'], () => parseService(file.service, LOCAL_SERVICES));
  const { scheme, url } = service;
  const listen = formatAddress(service);
  if (scheme === 'tcp') {
    const target = url.searchParams.get('forward') ?? into.refuse(['service'], 'tcp:// needs ?forward=host:port');
    return { type: 'tunnel', listen, target, network: 'tcp' };
  }
  // blinksocks compares them with their percent escapes still in.
  const { username: name, password } = url;
  if (!name !== !password) into.refuse(['service'], 'a login needs both a user name and a password');
  const proxy = { type: 'proxy', listen, users: name ? [{ name, password }] : undefined } as const;
  if (scheme === 'http') return { ...proxy, protocols: ['http'] };
  if (scheme === 'https') {
    const cert = neededFile(file.https_cert, 'https_cert', [], into);
    const key = neededFile(file.https_key, 'https_key', [], into);
    return { ...proxy, protocols: ['http'], allowPrivate: true, carriers: [{ type: 'tls', cert, key }] };
  }
  return { ...proxy, protocols: name ? ['socks5'] : ['socks5', 'socks4'], commands: ['connect', 'associate'] };
}

/** In the older form, the first of `servers` that is enabled. */
function serverPath(servers: readonly unknown[] | undefined, into: Translation): ConfigPath {
  if (!servers) return ['server'];
  const index = servers.findIndex((_, each) => {
    const { value } = locate(into.root, ['servers', each, 'enabled']);
    return value.kind === 'scalar' && !/^(false|0)$/i.test(value.text);
  });
  return index < 0 ? into.refuse(['servers'], 'none of these has "enabled": true') : ['servers', index];
}

function addClient(into: Translation, allows: Allows): void {
  const file = into.decode(clientFile, 'warn', [], VITAL_KEYS);
  const at = serverPath(file.servers, into);
  const link = into.decode(remote, 'warn', at, VITAL_KEYS);
  const { address: server, chain, hasTls, inTls, hasUdp } = readLink(link, at, into, allows);
  into.addInbound('local', localInbound(file, into), ['service']);

  const carriers: ClientCarrierOptions[] = [...inTls];
  if (hasTls) {
    const ca = link.tls_cert_self_signed ? neededFile(link.tls_cert, 'tls_cert', at, into) : undefined;
    carriers.unshift({ type: 'tls', ca });
  }
  const isCarried = carriers.length > 0;
  const own = {
    concurrency: (link.mux && link.mux_concurrency) || undefined,
    network: hasUdp && !isCarried ? 'both' : 'tcp',
    carriers: isCarried ? carriers : undefined,
    idle: addCommon(file, into),
  } as const;
  into.addOutbound('server', { ...chain, server, ...own }, at);
  into.trace(['outbounds', 'server', 'presets'], [...at, 'presets']);
  into.config.default = 'server';
  if (!hasUdp || !isCarried) return;
  into.addOutbound('server-udp', { ...chain, server, network: 'both' }, at);
  into.addRule({ network: 'udp', use: 'server-udp' }, at);
}

export async function translateBlinksocks(tree: Node, allows: Allows): Promise<Translation> {
  const into = new Translation(withoutBlanks(tree));
  const isClient = hasAnyKey(into.root, 'server', 'servers');
  into.role = isClient ? 'a client' : 'a server';
  if (isClient) addClient(into, allows);
  else await addServer(into, allows);
  return into;
}

// outline-ss-server: the legacy `keys` and the `services`, which may share a file.
import { z } from 'zod';
import type { ConfigPath } from '../../../base/errors.ts';
import { parseAddress } from '../../../net/address.ts';
import { ipFamily } from '../../../net/ip.ts';
import { findMethod } from '../../../protocols/shadowsocks/methods.ts';
import type { ShadowsocksInboundOptions } from '../../../protocols/shadowsocks/schema.ts';
import { parseSecret } from '../../../protocols/shadowsocks/secret.ts';
import type { Node } from '../../read/tree.ts';
import { fromGoListen } from '../go.ts';
import { Translation } from '../translation.ts';
import { type WebPort, WebServers } from './web.ts';

const key = z.object({ id: z.string().nullish(), cipher: z.string(), secret: z.string() });

const listener = z.object({
  type: z.enum(['tcp', 'udp', 'websocket-stream', 'websocket-packet']),
  address: z.string().optional(),
  web_server: z.string().optional(),
  path: z.string().optional(),
});

const schema = z.object({
  keys: z.array(key.extend({ port: z.int().min(0).max(0xffff) })).nullish(),
  services: z
    .array(
      z.object({
        listeners: z.array(listener).nullish(),
        keys: z.array(key).nullish(),
        dialer: z.object({ fwmark: z.int().min(0).max(0xffffffff).nullish() }).nullish(),
      }),
    )
    .nullish(),
  web: z
    .object({ servers: z.array(z.object({ id: z.string(), listen: z.array(z.string()).min(1) })).nullish() })
    .nullish(),
});

type Written = readonly [z.infer<typeof key>, ConfigPath];
type Keys = ShadowsocksInboundOptions['keys'];
type Port = Omit<WebPort, 'carriers'> & Partial<WebPort>;

/** There an id is a mere label, which may repeat or be absent. Here it has to tell the keys of a port apart. */
function keysOf(translation: Translation, written: readonly Written[]): Keys {
  const keys: Keys = [];
  const secrets = new Set<string>();
  const writtenIds = new Set(written.map(([{ id }]) => id));
  const lastSuffix = new Map<string, number>();
  for (const [{ id: given, cipher, secret: password }, from] of written) {
    const method = translation.at([...from, 'cipher'], () => findMethod(cipher)).name;
    translation.at([...from, 'secret'], () => parseSecret(method, password));
    if (secrets.has(`${method} ${password}`)) {
      translation.warn(from, 'an earlier key has this cipher and secret, so this one is left out');
      continue;
    }
    secrets.add(`${method} ${password}`);
    const label = given ?? '';
    let id = label;
    let suffix = lastSuffix.get(label);
    if (label === '' || suffix !== undefined) {
      suffix = (suffix ?? 0) + 1;
      while (writtenIds.has(`${label}~${suffix}`)) suffix++;
      id = `${label}~${suffix}`;
      translation.warn(from, `this key has no id of its own, so it is counted as ${id}`);
    }
    lastSuffix.set(label, suffix ?? 1);
    keys.push({ id, method, password });
  }
  return keys;
}

function addPort(translation: Translation, { from, ...port }: Port, keys: Keys): string {
  const first = `port-${parseAddress(port.listen, '::').port}`;
  let name = first;
  for (let count = 2; translation.config.inbounds?.[name]; count++) name = `${first}-${count}`;
  translation.addInbound(name, { type: 'shadowsocks', ...port, keys }, from);
  return name;
}

function listenOf(translation: Translation, address: string, from: ConfigPath): string {
  const listen = translation.at(from, () => fromGoListen(address));
  if (ipFamily(parseAddress(listen, '::').host) === 0) {
    translation.refuse(from, 'this has to be an IP address and a port, or a port alone as in :9000');
  }
  return listen;
}

/** A TCP and a UDP listener at one address make one inbound. */
function portsOf(translation: Translation, listeners: readonly z.infer<typeof listener>[], at: ConfigPath): Port[] {
  const ports = new Map<string, Port>();
  for (const [index, { type, address }] of listeners.entries()) {
    const from = [...at, index];
    if (type !== 'tcp' && type !== 'udp') continue;
    if (address === undefined) return translation.refuse(from, '"address" is missing');
    const listen = listenOf(translation, address, [...from, 'address']);
    const other = ports.get(listen);
    if (other && (other.network ?? type) === type) translation.refuse(from, 'an earlier listener is the same');
    ports.set(listen, other ? { listen, from: other.from } : { listen, network: type, from });
  }
  return [...ports.values()];
}

export function translateOutlineServer(tree: Node): Translation {
  const translation = new Translation(tree);
  const { keys, services, web } = translation.decode(schema);
  // A server's first file lists no key, and the deletion of its last key has to take effect.
  translation.mayBeIdle = true;

  const byPort = new Map<number, Written[]>();
  for (const [index, legacy] of (keys ?? []).entries()) {
    const written = byPort.get(legacy.port) ?? [];
    written.push([legacy, ['keys', index]]);
    byPort.set(legacy.port, written);
  }
  for (const [port, written] of byPort) {
    addPort(translation, { listen: `:${port}`, from: (written[0] as Written)[1] }, keysOf(translation, written));
  }

  const webServers = new WebServers(translation);
  for (const [index, { id, listen }] of (web?.servers ?? []).entries()) {
    const from = ['web', 'servers', index];
    const addresses = listen.map((address, position) => listenOf(translation, address, [...from, 'listen', position]));
    webServers.add(id, addresses, from);
  }

  for (const [index, service] of (services ?? []).entries()) {
    const from = ['services', index];
    const [listeners, at] = [service.listeners ?? [], [...from, 'listeners']];
    const ports = [...portsOf(translation, listeners, at), ...webServers.portsOf(listeners, at)];
    const own = keysOf(
      translation,
      (service.keys ?? []).map((written, position) => [written, [...from, 'keys', position]]),
    );
    if (ports.length === 0) translation.warn(from, 'this service has no listener');
    const inbound = ports.map((port) => addPort(translation, port, own));
    const mark = service.dialer?.fwmark;
    if (!mark || inbound.length === 0) continue;
    const use = `mark-${mark}`;
    if (!translation.config.outbounds?.[use]) {
      translation.addOutbound(use, { type: 'direct', socket: { mark } }, [...from, 'dialer', 'fwmark']);
    }
    translation.addRule({ inbound, use }, from);
    translation.config.default = 'direct';
  }

  webServers.warnOfUnused();
  return translation;
}

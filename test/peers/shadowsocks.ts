// How to start each Shadowsocks implementation, for TCP and UDP. A key is `{method, password}`, as winnow takes it.
import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram, nextAddress, startListener } from './process.ts';

const COMMON_METHODS = ['chacha20-ietf-poly1305', 'aes-128-gcm', 'aes-256-gcm'];
const METHODS_2022 = ['2022-blake3-aes-128-gcm', '2022-blake3-aes-256-gcm', '2022-blake3-chacha20-poly1305'];

export const METHODS = {
  libev: [...COMMON_METHODS, 'aes-192-gcm', 'xchacha20-ietf-poly1305'],
  rust: [...COMMON_METHODS, 'xchacha20-ietf-poly1305', ...METHODS_2022],
  outline: [...COMMON_METHODS, 'aes-192-gcm'],
};

export const IDENTITY_METHODS = METHODS_2022.filter((method) => method.includes('aes'));

export const saltBytes = (method) => Number(method.match(/aes-(\d+)/)?.[1] ?? 256) / 8;

/** A key that depends on `name` alone. */
export function keyFor(method, name = 'user') {
  const secret = createHash('sha256').update(name).digest().subarray(0, saltBytes(method));
  return { method, password: method.startsWith('2022') ? secret.toString('base64') : `pässword of ${name}` };
}

/** A user's key behind the identity key that all such users share. */
export function identityKeyFor(method, name = 'user') {
  return { method, password: `${keyFor(method, 'identity').password}:${keyFor(method, name).password}` };
}

/** `configFor(address)` gives the file's content. It is written as JSON, which is also YAML. */
function startWithConfig(name, configFor, flags = ['-c']) {
  const address = nextAddress();
  return startListener(findProgram(name), address, (folder) => {
    const file = join(folder, 'config.json');
    writeFileSync(file, JSON.stringify(configFor(address)));
    return [...flags, file];
  });
}

const mode = 'tcp_and_udp';
const serverFields = ({ host, port }, key) => ({ server: host, server_port: port, mode, ...key });
const localFields = ({ host, port }) => ({ local_address: host, local_port: port, mode });

function onlyKey(keys) {
  if (keys.length !== 1) throw new Error('this server takes one key on a port');
  return keys[0];
}

function rustKeyFields(keys) {
  const [{ method, password }] = keys;
  if (!password.includes(':')) return onlyKey(keys);
  const users = keys.map((key, index) => ({ name: `user${index}`, password: key.password.split(':')[1] }));
  return { method, password: password.split(':')[0], users };
}

/** Each takes the keys of one port. */
export const servers = {
  libev: (keys) => startWithConfig('ss-server', (address) => serverFields(address, onlyKey(keys))),

  rust: (keys, flags = []) =>
    startWithConfig('ssserver', (address) => ({ servers: [serverFields(address, rustKeyFields(keys))] }), [
      ...flags,
      '-c',
    ]),

  outline(keys) {
    const service = ({ host, port }) => ({
      listeners: ['tcp', 'udp'].map((type) => ({ type, address: `${host}:${port}` })),
      keys: keys.map(({ method, password }, index) => ({ id: `user${index}`, cipher: method, secret: password })),
    });
    // The replay history is off by default. This is the size that an Outline installation runs with.
    const flags = ['-replay_history', 10_000, '-config'];
    return startWithConfig('outline-ss-server', (address) => ({ services: [service(address)] }), flags);
  },
};

function startV2ray(inbound, outbound) {
  const configFor = ({ host, port }) => ({
    log: { access: 'none', loglevel: 'error' },
    inbounds: [{ listen: host, port, ...inbound }],
    outbounds: [outbound],
  });
  return startWithConfig('v2ray', configFor, ['-config']);
}

/** Only the benchmark runs it. Its client is a SOCKS5 proxy. */
export const v2ray = {
  methods: COMMON_METHODS,
  server: (key) =>
    startV2ray({ protocol: 'shadowsocks', settings: { ...key, network: 'tcp,udp' } }, { protocol: 'freedom' }),
  client: ({ host, port }, key) =>
    startV2ray(
      { protocol: 'socks', settings: { udp: true } },
      { protocol: 'shadowsocks', settings: { servers: [{ address: host, port, ...key }] } },
    ),
};

/** Each is a SOCKS5 proxy through `server`, or with a `target` a fixed tunnel to it. */
export const clients = {
  libev: (server, key, target?) =>
    startWithConfig(target ? 'ss-tunnel' : 'ss-local', (address) => ({
      ...serverFields(server, key),
      ...localFields(address),
      ...(target && { tunnel_address: `${target.host}:${target.port}` }),
    })),

  rust(server, key, target?, flags = []) {
    const tunnel = target && { protocol: 'tunnel', forward_address: target.host, forward_port: target.port };
    return startWithConfig(
      'sslocal',
      (address) => ({
        servers: [serverFields(server, key)],
        locals: [{ ...localFields(address), ...tunnel }],
      }),
      [...flags, '-c'],
    );
  },
};

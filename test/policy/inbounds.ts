// Every type of inbound, with the ways in which a client names a target to it.
import { keptHostKey } from '../../src/protocols/ssh/keys.ts';
import { presetsOf } from '../helpers/blinksocks.ts';
import { start } from '../helpers/engine.ts';
import { authority, PROXY } from '../helpers/socks.ts';

/** Valid as a 2022 key too. */
export const SECRET = 'CanarySecretCanarySecretCanarySecretCanary0=';
export const WRONG_SECRET = 'CanaryMistakeCanaryMistakeCanaryMistakeCan0=';

const shadowsocks = (method, more = {}, server = {}) => ({
  inbound: { keys: [{ id: 'ann', method, password: SECRET }], ...server },
  outbound: (password) => ({ type: 'shadowsocks', method, password, ...more }),
  udp: true,
});
const proxy = (type) => ({
  inbound: { users: [{ name: 'ann', password: SECRET }] },
  outbound: (password) => ({ type, username: 'ann', password }),
  udp: type === 'socks5',
});
const brook = (more) => ({
  inbound: { keys: [{ id: 'ann', password: SECRET }] },
  outbound: (password) => ({ type: 'brook', password, ...more }),
  udp: true,
});
const blinksocks = (multiplex) => {
  const chain = { presets: presetsOf('ss-base obfs-random-padding ss-aead-cipher'), multiplex };
  return { inbound: { ...chain, key: SECRET }, outbound: (key) => ({ type: 'blinksocks', ...chain, key }), udp: true };
};
const WEBSOCKET = { carriers: [{ type: 'websocket', path: '/CanaryPath', packetPath: '/CanaryPackets' }] };

const WAYS = {
  shadowsocks: {
    2017: shadowsocks('aes-256-gcm'),
    2022: shadowsocks('2022-blake3-aes-256-gcm'),
    'in a session': shadowsocks('aes-256-gcm', { mux: true }),
    'with a datagram link': shadowsocks('2022-blake3-aes-256-gcm', { datagramShape: 'constant:1mbit' }),
    'in a WebSocket': shadowsocks('aes-256-gcm', WEBSOCKET, WEBSOCKET),
  },
  proxy: { SOCKS5: proxy('socks5'), HTTP: proxy('http') },
  brook: { plain: brook({}), 'with UDP in a stream': brook({ udpOverStream: true }) },
  blinksocks: { plain: blinksocks(false), 'in its mux': blinksocks(true) },
  ssh: {
    forwarding: {
      inbound: { users: [{ name: 'ann', password: SECRET }] },
      outbound: async (password) => ({
        type: 'ssh',
        username: 'ann',
        password,
        hostKey: (await keptHostKey(undefined)).fingerprint,
      }),
    },
  },
};

export const CASES = Object.entries(WAYS).flatMap(([type, ways]) =>
  Object.entries(ways).map(([way, rest]) => ({ type, way, ...rest })),
);

/** Their clients name no target, or the kernel does. Each with the folder of its code. */
export const OTHERS = {
  tunnel: 'protocols/tunnel',
  files: 'protocols/files',
  dns: 'routing/dns',
  redirect: 'device/transparent',
  tproxy: 'device/transparent',
  tun: 'device/tun',
};

export const inboundOf = ({ type, inbound }, more = {}) => ({ type, listen: '127.0.0.1:0', ...inbound, ...more });

/** An engine whose SOCKS inbound `proxy` passes every target on to the inbound `in` of `server`. */
export async function clientOf({ outbound }, server, password = SECRET) {
  const out = { ...(await outbound(password)), server: authority(server.address('in')) };
  return start({ inbounds: { proxy: PROXY }, outbounds: { out }, default: 'out' });
}

// A server of every kind, and the outbound that reaches it.
import { start } from './engine.ts';
import { authority, PROXY, USER } from './socks.ts';
import { certificate } from './tls.ts';

export const LOGIN = { username: USER.name, password: USER.password };

const proxy = (type, both = {}) => ({
  inbound: { ...PROXY, allowPrivate: true, users: [USER], ...both },
  outbound: { type, ...LOGIN, ...both },
});

const shadowsocks = (key) => ({
  inbound: { type: 'shadowsocks', listen: PROXY.listen, allowPrivate: true, keys: [{ id: 'ann', ...key }] },
  outbound: { type: 'shadowsocks', ...key },
});

const SEALED = shadowsocks({ method: 'aes-256-gcm', password: 'a password that is long' });

export const HOPS = {
  socks5: { ...proxy('socks5'), hasUdp: true },
  'socks5 with frames': { ...proxy('socks5', { udpInStream: 'mieru' }), hasFrames: true },
  'socks5 with frames in TLS': { ...proxy('socks5', { udpInStream: 'mieru-v1' }), hasFrames: true, hasTls: true },
  http: proxy('http'),
  https: { ...proxy('http'), hasTls: true },
  shadowsocks: { ...SEALED, hasUdp: true },
  'shadowsocks in TLS': { ...SEALED, hasTls: true },
  none: { ...shadowsocks({ method: 'none' }), hasUdp: true },
};

/** Returns `{engine, address, outbound, tls}`. `more` holds further keys of the inbound. */
export async function startHop(kind, more = {}, options = {}) {
  const { inbound, outbound, hasTls } = HOPS[kind];
  const tls = hasTls ? certificate() : undefined;
  const carriers = tls && [{ type: 'tls', cert: tls.cert, key: tls.key }];
  const engine = await start({ inbounds: { hop: { ...inbound, carriers, ...more } } }, options);
  const address = engine.address('hop');
  return {
    engine,
    address,
    tls,
    outbound: { ...outbound, server: authority(address), carriers: tls && [{ type: 'tls', ca: tls.cert }] },
  };
}

/** An engine whose local proxy, at `proxy`, goes through `chain`: the first is dialled, the last reaches the target. */
export async function startChain(chain, options = {}) {
  const outbounds = Object.fromEntries(
    chain.map((each, at) => [
      `hop${at}`,
      { ...(typeof each === 'string' ? { link: each } : each), ...(at > 0 && { via: `hop${at - 1}` }) },
    ]),
  );
  const engine = await start({ inbounds: { proxy: PROXY }, outbounds, default: `hop${chain.length - 1}` }, options);
  return Object.assign(engine, { proxy: engine.address('proxy') });
}

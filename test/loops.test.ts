import { expect, test } from 'vitest';
import { checkConfig } from '../src/engine/check.ts';
import { start } from './helpers/engine.ts';
import { memoryLog } from './helpers/net.ts';

const proxy = (listen, more = {}) => ({ type: 'proxy', listen, ...more });
const tunnel = (listen, target) => ({ type: 'tunnel', listen, target });
const A = { a: proxy('127.0.0.1:1080') };
const AB = { ...A, b: proxy('127.0.0.1:1081') };
const outbounds = {
  toA: 'socks5://127.0.0.1:1080',
  toB: 'socks5://127.0.0.1:1081',
  far: 'socks5://far.test:1080',
  farViaA: { link: 'socks5://far.test:1080', via: 'toA' },
  aViaFar: { link: 'socks5://127.0.0.1:1080', via: 'far' },
  group: { type: 'failover', of: ['far', 'toA'] },
  byName: 'socks5://localhost:1080',
  toIpv6: 'socks5://[::1]:1080',
};
const check = (inbounds, use, rules = []) => checkConfig({ inbounds, outbounds, rules, default: use }, memoryLog());

test.each([
  ['the default', 'outbounds.toA', A, 'toA'],
  ['a wildcard listener', 'outbounds.toIpv6', { a: proxy(':1080') }, 'toIpv6'],
  ['localhost', 'outbounds.byName', A, 'byName'],
  ['the first hop of a chain', 'outbounds.toA', A, 'farViaA'],
  ['a member of a group', 'outbounds.toA', A, 'group'],
  ['one rule', 'outbounds.toA', A, 'direct', [{ domain: ['example.org'], use: 'toA' }]],
  ['what no rule takes', 'outbounds.toA', A, 'toA', [{ port: [25], use: 'block' }]],
  ['two inbounds', 'outbounds.toA', AB, 'toA', [{ inbound: ['a'], use: 'toB' }]],
  ['a tunnel', 'inbounds.t.target', { t: tunnel(':53', '127.0.0.1:53') }, 'direct'],
])('a circle through %s is refused at %s', async (_, place, ...config) => {
  const error = await check(...config).catch((thrown) => thrown);
  expect([error?.path.join('.'), error?.message]).toEqual([place, expect.stringContaining('leads back')]);
});

test.each([
  ['an outbound that nothing uses', A, 'far'],
  ['another inbound that sends it on', AB, 'toB', [{ inbound: ['b'], use: 'direct' }]],
  ['loopback as a later hop sees it', A, 'aViaFar'],
  ['the other family', { a: proxy('0.0.0.0:1080') }, 'toIpv6'],
  ['a listener for IPv6 alone', { a: proxy('[::]:1080', { socket: { ipv6Only: true } }) }, 'toA'],
  ['a rule that tells the second pass', A, 'toA', [{ source: ['127.0.0.1'], use: 'direct' }]],
  ['a rule that takes the next server', A, 'farViaA', [{ domain: ['far.test'], use: 'direct' }]],
  ["a tunnel to a server's own loopback", { t: tunnel(':53', '127.0.0.1:53') }, 'far'],
])('%s is no circle', async (_, ...config) => {
  await expect(check(...config)).resolves.toBeUndefined();
});

test('a reload that would make a circle changes nothing', async () => {
  const engine = await start({ inbounds: { a: proxy('127.0.0.1:0') } });
  const address = engine.address('a');
  const own = `127.0.0.1:${address.port}`;
  const circle = { inbounds: { a: proxy(own) }, outbounds: { self: `socks5://${own}` }, default: 'self' };
  await expect(engine.reload(circle)).rejects.toThrow('leads back to the inbound "a"');
  expect(engine.address('a')).toEqual(address);
});

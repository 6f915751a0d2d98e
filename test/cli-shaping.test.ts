import { expect, test } from 'vitest';
import { formatLink, parseLink } from '../src/protocols/shadowsocks/link.ts';
import { expectEcho, startCli, winnow } from './helpers/cli.ts';
import { startServer } from './helpers/engine.ts';
import { eventually } from './helpers/net.ts';
import { endsOnCell, wireTap } from './helpers/sessions.ts';
import { keyOf } from './helpers/shadowsocks.ts';

const KEY = keyOf('chacha20-ietf-poly1305');

const connect = (link, flags) => startCli(['connect', link, '--listen', '127.0.0.1:0', ...flags]);

async function linkTo(inbound = {}, more = {}) {
  const tap = await wireTap((await startServer([KEY], inbound)).address('ss'));
  return { tap, link: formatLink({ host: tap.host, port: tap.port, ...KEY, ...more }) };
}

test.each([
  [{}, ['--shape', 'constant:8mbit']],
  [{ shape: 'constant:8mbit' }, []],
  [{ shape: 'pad' }, ['--shape', 'constant:8mbit']],
])('connect with a link of %j and %j is shaped, and prints the cost', async (more, flags) => {
  const { tap, link } = await linkTo({}, more);
  const client = await connect(link, flags);
  await expectEcho(client.address);
  await eventually(() => expect([tap.links.length, endsOnCell(tap.links[0].up)]).toEqual([1, true]), 15_000);
  await eventually(() => expect(client.stderr).toContain('86.4 GB a day up'));
});

test('--mux carries everything in one connection', async () => {
  const { tap, link } = await linkTo();
  const client = await connect(link, ['--mux']);
  for (let i = 0; i < 3; i++) await expectEcho(client.address);
  expect(tap.links).toHaveLength(1);
});

test('a refusal ends connect, and a wrong shape is wrong usage', async () => {
  const { link } = await linkTo({ maxShapeRate: '1mbit' });
  const run = (shape) => winnow(['connect', link, '--listen', '127.0.0.1:0', '--shape', shape]);
  expect(await run('constant:2mbit')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('winnow: the server refuses'),
  });
  expect(await run('constant')).toMatchObject({ status: 2, stderr: expect.stringContaining('constant:16mbit') });
  expect(await run('padd')).toMatchObject({ status: 2, stderr: expect.stringContaining('padd') });
});

test('a link keeps its shape, and cannot name a file', () => {
  const link = formatLink({ host: 'a.test', port: 1, ...KEY, shape: 'constant:1mbit/2MB/s' });
  expect(parseLink(link).shape).toBe('constant:1mbit/2MB/s');
  expect(() => parseLink(link.replace(/shape=.*/, 'shape=/etc/passwd'))).toThrow("the link's shape");
});

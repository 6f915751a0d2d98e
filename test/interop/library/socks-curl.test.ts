// curl through winnow-proxy/socks.
import { createServer } from 'node:http';
import { PassThrough } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { createSocksServer } from '../../../src/library/socks.ts';
import { listening, seededBytes } from '../../helpers/net.ts';
import { authority, USER } from '../../helpers/socks.ts';
import { findProgram, run } from '../../peers/process.ts';

const PAGE = seededBytes('page', 3_000_000);
const LOGIN = ['--proxy-user', `${USER.name}:${USER.password}`];

test('curl logs in, downloads through every hook, and understands each refusal', async () => {
  const site = await listening(createServer((_request, response) => response.end(PAGE)));
  const server = createSocksServer({
    credentials: async (name, password) => name === USER.name && password === USER.password,
    allow: async ({ target }) => target.host !== 'forbidden.test',
    rewrite: async ({ target }) => ({ host: target.host, port: site.port }),
    resolve: async (name) => (name === 'site.test' ? [site.host] : []),
    stream: async () => ({ up: new PassThrough(), down: new PassThrough() }),
    allowPrivate: true,
  });
  onTestFinished(() => server.close());
  const proxy = authority(await server.listen());
  const curl = (scheme, host, flags = LOGIN) =>
    run(
      findProgram('curl'),
      ['-q', '-sS', '--noproxy', '', '--proxy', `${scheme}://${proxy}`, ...flags, `http://${host}/`],
      {
        encoding: 'buffer',
        maxBuffer: 2 * PAGE.length,
      },
    );
  const complaint = (...given) =>
    curl(...given).then(
      () => 'none',
      ({ stderr }) => String(stderr),
    );

  expect((await curl('socks5h', 'site.test')).stdout.equals(PAGE)).toBe(true);
  expect((await curl('socks5', site.host)).stdout.equals(PAGE)).toBe(true);
  expect(await complaint('socks5h', 'forbidden.test')).toMatch(/SOCKS5 connection to forbidden\.test.*\(2\)/);
  expect(await complaint('socks5h', 'unknown.test')).toMatch(/SOCKS5 connection to unknown\.test.*\(4\)/);
  expect(await complaint('socks5h', 'site.test', ['--proxy-user', 'ann:wrong'])).toMatch(/User was rejected/);
  expect(await complaint('socks5h', 'site.test', [])).toMatch(/No authentication method was acceptable/);
});
